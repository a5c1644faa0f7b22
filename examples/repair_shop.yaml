# Random routing with feedback. One technician diagnoses and tests, another repairs,
# and one repair in five fails its test and goes back.
format: 1
events: exclusive            # rates in continuous time, here per hour

queues:
  intake: {arrival_rate: 1.2}
  workbench: {cost: 2}
  test_bay: {cost: 3}

activities:
  diagnose: {from: intake, to: {workbench: 2/3, exit: 1/3}, rate: 3}
  repair: {from: workbench, to: test_bay, rate: 1.25}
  test: {from: test_bay, to: {workbench: 0.2, exit: 0.8}, rate: 2.5}

resources:                   # each runs at most one of its activities at a time
  front_desk: [diagnose, test]
  mechanic: [repair]
