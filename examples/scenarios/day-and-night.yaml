# MASRN's online experiment over three days, in minutes. Traffic falls to a fifth each night.
# Hosts are consolidated hourly and need 3 minutes to wake. `a` is idle power over peak power.
apiVersion: chainfit.io/v1alpha1
kind: Scenario
spec:
  policies:
    - {name: "a=1 masrn, none", policy: masrn, power: {}, consolidation: {power: &flat {idle: 1000, peak: 1000}}}
    - name: a=1 masrn, eta
      policy: masrn
      power: &hourly {consolidateEvery: 60, wakeUp: 3}
      consolidation: &eta {strategy: eta, cordon: true, spare: 0, power: *flat}
    - {name: "a=1 adaptive, none", power: {}, consolidation: {power: *flat}}
    - {name: "a=1 adaptive, eta", power: *hourly, consolidation: *eta}
    - {name: "a=1 adaptive, scatter", power: *hourly, consolidation: {cordon: true, power: *flat}}
    - {name: "a=0.1 masrn, none", policy: masrn, power: {}, consolidation: {power: &steep {idle: 100, peak: 1000}}}
    - {name: "a=0.1 masrn, eta", policy: masrn, power: *hourly, consolidation: {<<: *eta, power: *steep}}
    - {name: "a=0.1 adaptive, none", power: {}, consolidation: {power: *steep}}
    - {name: "a=0.1 adaptive, eta", power: *hourly, consolidation: {<<: *eta, power: *steep}}
    - {name: "a=0.1 adaptive, scatter", power: *hourly, consolidation: {cordon: true, power: *steep}}
  sweep: {rate: [1, 3]}
  cluster: {inventory: ../clusters/two-sites.yaml}
  workload:
    duration: 4320
    lifetime: {exponential: 15}
    daily: {period: 1440, steps: 24, low: 0.2}
    chain:
      bandwidth: {uniform: [500Mbps, 1000Mbps]}
      ingress: &access {at: [{oneOf: [access-1, access-2, access-3, access-4, access-5, access-6]}]}
      egress: {repeat: {uniform: [1, 3]}, of: *access}
      functions:
        - {name: firewall, image: firewall, packetTime: 7.08us, shared: true}
        - {name: vpn, image: vpn, packetTime: 1.64us, shared: true}
        - {name: balancer, image: balancer, packetTime: 0.65us, shared: true}
