# A warehouse that starts with far more stock than is worth holding.
events: exclusive
queues:
  stock: {cost: 0.5, initial: 450}
  orders: {cost: 10, arrival_rate: 9}
activities:
  make: {to: stock, rate: 10}
  deliver: {from: [stock, orders], to: exit, rate: 100}
