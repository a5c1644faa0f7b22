# Two kinds of call, and three agents. Sales callers are impatient and dear to lose. The two support agents can take
# their calls too, at half the speed: when should they? Rates are per ten minutes.
format: 2
events: exclusive

queues:
  sales: {arrival_rate: 1.2, capacity: 8, abandonment: 0.6, loss_cost: 10}
  support: {arrival_rate: 1.3, capacity: 12, abandonment: 0.1, loss_cost: 3}

activities:
  sell: {from: sales, to: exit, rate: 1.2}
  help out: {from: sales, to: exit, rate: 0.6}
  advise: {from: support, to: exit, rate: 1}

resources:
  seller: [sell]
  support team: {activities: [help out, advise], servers: 2}
