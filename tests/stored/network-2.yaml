format: 2
events: independent
arrivals: bernoulli
modes:
  link: {draw: {'on': 0.5, 'off': 0.25, '1': 0.25}, observed: true}
  sky: {moves: {'yes': {'no': 0.1}, 'no': {'yes': 0.2}}, observed: false}
  hour: {cycle: {day: 6, night: 4}, observed: true}
queues:
  a: {abandonment: 0.01, loss_cost: 2}
  b: {arrival_rate: {hour: {day: 0.1, night: 0}}, arrival_stages: 3, arrival_mix: {0.5: 0.5, 1.5: 0.5}, arrival_batch: {1: 0.5, 2: 0.5}, capacity: 9, initial: 4}
activities:
  admit: {from: [], to: a, rate: 0.2}
  refuse: {from: [], to: exit, rate: 0.2, cost: 10}
  send: {from: a, to: b, rate: {sky: {'yes': 0.9, 'no': 0}}, batch: {link: {'on': {2: 1}, 'off': {0: 1}, '1': {0: 0.5, 1: 0.5}}}}
  work: {from: b, to: exit, rate: 0.1, stages: 2, mix: {0.5: 0.5, 1.5: 0.5}, cost: -1.5}
resources:
  door: {activities: [admit, refuse], idle: false}
  desk: {activities: [send, work], servers: 3}
