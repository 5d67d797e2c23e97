# Protects a web service: a firewall, intrusion detection, then a web application firewall.
# Its images are placeholders, so it is for planning. balanced-web.yaml has a balancer that runs.
apiVersion: chainfit.io/v1alpha1
kind: ServiceChain
metadata: {name: web-shield}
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
      perInstance: {memory: 1Gi}
      maxInstances: 4
    - name: waf
      image: example.com/waf:3.1
      cpu: 2800m
      perInstance: {memory: 512Mi}
      maxInstances: 4
