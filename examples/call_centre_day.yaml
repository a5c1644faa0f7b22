# The call centre of call_centre.yaml over a day of eight hours, with a forecast and a roster for each two hours.
# Nobody drops a caller in the middle of a call. Rates are per ten minutes.
format: 3
events: exclusive

modes:
  day: {periods: 4, length: 12}

queues:
  sales: {arrival_rate: {day: [0.6, 1.8, 1.6, 0.8]}, capacity: 8, abandonment: 0.6, loss_cost: 10}
  support: {arrival_rate: {day: [0.7, 1.9, 1.8, 0.8]}, capacity: 12, abandonment: 0.1, loss_cost: 3}

activities:
  sell: {from: sales, to: exit, rate: 1.2}
  help out: {from: sales, to: exit, rate: 0.6}
  advise: {from: support, to: exit, rate: 1}

resources:
  seller: {activities: [sell], preemptive: false}
  support team: {activities: [help out, advise], servers: {day: [2, 4, 4, 2]}, preemptive: false}
