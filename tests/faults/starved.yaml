# `fail` cannot idle and claims the one machine first, so under the buffered law `work` never runs.
events: exclusive
queues:
  jobs: {arrival_rate: 0.5}
  up: {initial: 1, cost: 0}
  down: {cost: 0}
activities:
  work: {from: [jobs, up], to: up, rate: 1}
  fail: {from: up, to: down, rate: 0.1}
  repair: {from: down, to: up, rate: 0.5}
resources:
  fate: {activities: [fail], idle: false}
