# Composition selection: choosing among orders, against always the best or always the worst.
# The rates are the method's own: 1, 2 and 8 chains in 200 units of time, for 25,000 units.
apiVersion: chainfit.io/v1alpha1
kind: Scenario
spec:
  repeats: 3
  policies:
    - {name: worst order, order: worst}
    - {name: best order, order: best}
    - {name: chosen order}
  sweep: {rate: [0.005, 0.01, 0.04]}
  cluster:
    hosts: 30
    degree: 4
    host:
      capacity: {cpu: {uniform: [16, 32]}, disk: {uniform: [200Gi, 400Gi]}}
      maxInstances: 4
    link:
      bandwidth: {uniform: [500Mbps, 1000Mbps]}
      reverseBandwidth: {uniform: [500Mbps, 1000Mbps]}
      price: {uniform: [0.02, 0.04]}
  workload:
    duration: 25000
    lifetime: {exponential: 2000}
    chain:
      bandwidth: {uniform: [100Mbps, 400Mbps]}
      order: flexible
      spread: host
      maxHops: 10
      revenue: 500
      ingress: {at: [{oneOf: hosts}]}
      egress: {at: [{oneOf: hosts}]}
      functions:
        sample: {uniform: [3, 5]}
        of:
          - &function
            name: firewall
            image: firewall
            trafficRatio: 0.6
            cpu: {uniform: [1, 3]}
            perInstance: {disk: 20Gi}
            licenceCost: 40
            shared: true
          - {<<: *function, name: dpi, image: dpi, trafficRatio: 0.8, after: [firewall]}
          - {<<: *function, name: nat, image: nat, trafficRatio: 1}
          - {<<: *function, name: optimizer, image: optimizer, trafficRatio: 0.5, after: [dpi]}
          - {<<: *function, name: vpn, image: vpn, trafficRatio: 1.4}
          - {<<: *function, name: fec, image: fec, trafficRatio: 1.3}
