# Other workloads hold most of each host. Try it on a snapshot of your own cluster, with --inventory.
apiVersion: chainfit.io/v1alpha1
kind: Scenario
spec:
  repeats: 3
  policies: [baseline, sfc-gt, adaptive]
  cluster:
    hosts: 100
    hostsPerRack: 20
    host:
      capacity: {cpu: 32, memory: 128Gi}
      used: {cpu: {uniform: [18000m, 31000m]}, memory: {uniform: [40Gi, 110Gi]}}
      bandwidth: 10Gbps
    rack: {uplink: 40Gbps}
  workload:
    rate: 6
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
          cpu: {uniform: [500m, 8000m]}
          perInstance: {memory: 1Gi}
          maxInstances: 4
