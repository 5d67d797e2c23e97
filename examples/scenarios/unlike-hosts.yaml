# Three generations of servers side by side, and functions that outgrow the oldest.
apiVersion: chainfit.io/v1alpha1
kind: Scenario
spec:
  repeats: 3
  policies: [baseline, sfc-gt, adaptive]
  cluster:
    hosts: 100
    hostsPerRack: 20
    host:
      oneOf:
        - {capacity: {cpu: 8, memory: 32Gi}, bandwidth: 10Gbps}
        - {capacity: {cpu: 16, memory: 64Gi}, bandwidth: 10Gbps}
        - {capacity: {cpu: 48, memory: 192Gi}, bandwidth: 25Gbps}
    rack: {uplink: 40Gbps}
  workload:
    rate: 13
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
          cpu: {uniform: [500m, 12000m]}
          perInstance: {memory: 1Gi}
          maxInstances: 4
