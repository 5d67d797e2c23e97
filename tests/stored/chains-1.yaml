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
---
apiVersion: chainfit.io/v1alpha1
kind: ServiceChain
metadata: {name: web-shield, namespace: edge}
spec:
  bandwidth: 800Mbps
  balancer: {image: example.com/flow-balancer:1.4, cpu: 100m}
  functions:
    - name: firewall
      image: example.com/firewall:7.2
      cpu: 3
      perInstance: {memory: 512Mi}
      maxInstances: 4
      stateful: true
      trafficRatio: 0.9
    - name: ids
      image: example.com/ids:6.0
      cpu: 4
      minInstances: 2
      perInstance: {memory: 1Gi}
      maxInstances: 4
    - name: waf
      image: example.com/waf:3.1
      cpu: 2800m
      perInstance: {memory: 512Mi}
      maxInstances: 4
