# The DAG-SFC set-up with a delay limit that only the widest layers can keep, so that every policy
# must pay for the two mergers.
apiVersion: chainfit.io/v1alpha1
kind: Scenario
spec:
  policies: [minv, mbbe, adaptive]
  repeats: 3
  cluster:
    hosts: 500
    degree: 6
    multicast: true
    host: {capacity: {cpu: 0}}
    link: {bandwidth: 1Gbps, duplex: half, price: {uniform: [0.19, 0.21]}}
    offers:
      images: [a, b, c, d, e, f, g, h, i, j, merger]
      share: 0.5
      offer: {price: {uniform: [0.95, 1.05]}, bandwidth: 1Gbps}
  workload:
    requests: 100
    lifetime: 0
    chain:
      bandwidth: 1Mbps
      maxDelay: 2ms
      ingress: {at: [{oneOf: hosts}]}
      egress: {at: [{oneOf: hosts}]}
      merger: {image: merger, cpu: 1}
      functions:
        - {name: f0, image: {oneOf: [a, b]}, cpu: 1, delay: 1ms, parallelWith: [f1, f2]}
        - {name: f1, image: {oneOf: [c, d]}, cpu: 1, delay: 1ms, parallelWith: [f2]}
        - {name: f2, image: {oneOf: [e, f]}, cpu: 1, delay: 1ms}
        - {name: f3, image: {oneOf: [g, h]}, cpu: 1, delay: 1ms, parallelWith: [f4]}
        - {name: f4, image: {oneOf: [i, j]}, cpu: 1, delay: 1ms}
