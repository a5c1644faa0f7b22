# A job holds the one machine for 1.2 on average, repairs included, so the load is 1.08.
events: exclusive
queues:
  jobs: {arrival_rate: 0.9}
  up: {initial: 1, cost: 0}
  stuck:
activities:
  work: {from: [jobs, up], to: {up: 10/11, stuck: 1/11}, rate: 1.1}
  repair: {from: stuck, to: [jobs, up], rate: 0.5}
