# Links that carry a random number of packets. A source reaches the base station directly over a
# poor link, or through a relay. No radio can be on two links at once.
format: 1
arrivals: poisson

queues:
  source: {arrival_rate: 0.8}
  relay:

activities:
  direct: {from: source, to: exit, rate: 0.4}
  uplink: {from: source, to: relay, batch: {1: 0.2, 2: 0.5, 3: 0.3}}
  forward: {from: relay, to: exit, rate: 0.9, batch: {2: 0.5, 4: 0.5}}

resources:
  source_radio: [direct, uplink]
  relay_radio: [uplink, forward]
  base_station: [direct, forward]
