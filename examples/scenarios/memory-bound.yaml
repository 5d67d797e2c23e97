# Memory runs out about when CPU does, and every extra instance needs all of its memory again.
apiVersion: chainfit.io/v1alpha1
kind: Scenario
spec:
  repeats: 3
  policies: [baseline, sfc-gt, adaptive]
  cluster:
    hosts: 100
    hostsPerRack: 20
    host:
      capacity: {cpu: 16, memory: 32Gi}
      bandwidth: 10Gbps
    rack: {uplink: 40Gbps}
  workload:
    rate: 15
    duration: 300
    lifetime: {exponential: 8}
    chain:
      bandwidth: {uniform: [100Mbps, 1000Mbps]}
      balancer: {image: example.com/lb:1}
      functions:
        repeat: {uniform: [2, 6]}
        of:
          name: f{i}
          image: example.com/vnf:1
          cpu: {uniform: [500m, 6000m]}
          perInstance: {memory: {uniform: [1Gi, 13Gi]}}
          maxInstances: 4
