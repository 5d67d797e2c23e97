# The main experiment of the SFC-GT method: 200 like hosts in ten racks, demands in steps of 10%.
apiVersion: chainfit.io/v1alpha1
kind: Scenario
spec:
  repeats: 3
  policies: [baseline, sfc-gt, adaptive]
  cluster:
    hosts: 200
    hostsPerRack: 20
    host: {capacity: {cpu: 7200m}, bandwidth: 1Gbps}
    rack: {uplink: 50Gbps}
  workload:
    rate: 20
    duration: 500
    slotted: true
    lifetime: {uniform: [3, 10]}
    chain:
      bandwidth: {uniform: [50Mbps, 200Mbps]}
      balancer: {image: example.com/lb:1}
      functions:
        repeat: {uniform: [3, 8]}
        of:
          name: f{i}
          image: example.com/vnf:1
          cpu: {uniform: [720m, 3600m], step: 720}
          maxInstances: 5
          stateful: {chance: 0.8}
