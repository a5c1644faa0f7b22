# A machine that breaks down. Its repair gives back both the job and the machine.
events: exclusive
queues:
  jobs: {arrival_rate: 0.5}
  up: {initial: 1, cost: 0}
  stuck: {cost: 1}
activities:
  work: {from: [jobs, up], to: {up: 10/11, stuck: 1/11}, rate: 1.1}
  repair: {from: stuck, to: [jobs, up], rate: 0.5}
