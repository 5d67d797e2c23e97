# Chains with a delay limit between cities of SNDlib's 50-node German backbone, read from topohub.
apiVersion: chainfit.io/v1alpha1
kind: Scenario
spec:
  repeats: 2
  policies: [baseline, masrn, adaptive]
  cluster:
    topohub: sndlib/germany50
    host: {capacity: {cpu: {oneOf: [8, 16, 32]}}}
    link: {bandwidth: 10Gbps}
  workload:
    rate: 4
    requests: 600
    lifetime: {exponential: 20}
    chain:
      bandwidth: {uniform: [200Mbps, 2000Mbps]}
      maxDelay: 6ms
      ingress: {at: [{oneOf: hosts}]}
      egress: {at: [{oneOf: hosts}]}
      functions:
        repeat: {uniform: [2, 4]}
        of:
          name: f{i}
          image: example.com/vnf:1
          cpu: {uniform: [1000m, 6000m]}
          maxInstances: 2
