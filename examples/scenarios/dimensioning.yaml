# MASRN's offline experiment: how many of a batch are dropped as links grow 2, 4 and 10 times.
apiVersion: chainfit.io/v1alpha1
kind: Scenario
spec:
  repeats: 3
  policies: [masrn, adaptive]
  sweep: {linkScale: [1, 2, 4, 10], requests: [60, 180, 360, 720]}
  cluster: {inventory: ../clusters/two-sites.yaml}
  workload:
    requests: 360
    chain:
      bandwidth: {uniform: [500Mbps, 1000Mbps]}
      ingress: &access {at: [{oneOf: [access-1, access-2, access-3, access-4, access-5, access-6]}]}
      egress: {repeat: {uniform: [1, 3]}, of: *access}
      functions:
        - {name: firewall, image: firewall, packetTime: 7.08us, shared: true}
        - {name: vpn, image: vpn, packetTime: 1.64us, shared: true}
        - {name: balancer, image: balancer, packetTime: 0.65us, shared: true}
