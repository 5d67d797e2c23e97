# A firewall too large for any 8-vCPU host, split to fit, in front of intrusion detection.
# The image, the network and the port are those of the test lab.
apiVersion: chainfit.io/v1alpha1
kind: ServiceChain
metadata: {name: web}
spec:
  bandwidth: 800Mbps
  openstack:
    network: lab
    flowClassifiers:
      - logicalSourcePort: client
        protocol: tcp
        destination: 203.0.113.0/24
        destinationPorts: 443
  functions:
    - name: firewall
      image: vnf
      cpu: 12
      perInstance: {memory: 2Gi, disk: 20Gi}
      maxInstances: 4
    - name: ids
      image: vnf
      cpu: 1500m
      perInstance: {memory: 1Gi}
      maxInstances: 2
      openstack:
        userData: |
          #cloud-config
          runcmd: [[systemctl, start, ids]]
