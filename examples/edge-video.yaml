# Video from a cell site to the internet, within 4 ms. Plan it on clusters/edge-backbone.yaml.
# The order is free, the two probes may run side by side, and the NAT serves other chains too.
# Its images are placeholders. README.md in this folder says what the merger has to do.
apiVersion: chainfit.io/v1alpha1
kind: ServiceChain
metadata: {name: edge-video}
spec:
  bandwidth: 2Gbps
  order: flexible
  maxDelay: 4ms
  revenue: 120
  ingress: {at: [cell-north]}
  egress: {at: [peering, transit]}
  merger: {image: example.com/merger:1.0, cpu: 200m}
  functions:
    - name: nat
      image: example.com/nat:2.3
      packetTime: 2us
      shared: true
      licenceCost: 10
      after: [transcoder, quality-probe, fraud-probe]
    - name: transcoder
      image: example.com/transcoder:5.1
      cpu: 4
      perInstance: {memory: 4Gi}
      maxInstances: 2
      delay: 1ms
      trafficRatio: 0.4
    - name: quality-probe
      image: example.com/quality-probe:1.8
      packetTime: 9us
      delay: 800us
      parallelWith: [fraud-probe]
    - name: fraud-probe
      image: example.com/fraud-probe:0.9
      packetTime: 12us
      delay: 700us
