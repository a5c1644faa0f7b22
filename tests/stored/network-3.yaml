format: 3
events: exclusive
modes:
  day: {periods: 4, length: 2, observed: true}
queues:
  calls: {arrival_rate: {day: [20, 45, 50, 30]}, cost: 0, capacity: 40, abandonment: 6, abandon_to: redial, waiting_cost: 30}
  redial: {cost: 0, capacity: 30, abandonment: 2, abandon_to: calls, waiting_cost: 5}
activities:
  answer: {from: calls, to: exit, rate: 10}
resources:
  desk: {activities: [answer], servers: {day: [3, 5, 6, 4]}, preemptive: false}
