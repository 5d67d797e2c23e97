apiVersion: chainfit.io/v1alpha1
kind: Inventory
spec:
  hosts:
  - name: north-edge
    capacity:
      cpu: '8'
      memory: 32Gi
    used:
      cpu: '3'
      memory: 8Gi
  - name: south-edge
    capacity:
      cpu: '8'
      memory: 32Gi
    used:
      cpu: '6'
      memory: 12Gi
    schedulable: false
    released: true
  - name: regional-1
    capacity:
      cpu: '32'
      memory: 128Gi
    used:
      cpu: '26'
      memory: 64Gi
  - name: regional-2
    capacity:
      cpu: '32'
      memory: 128Gi
    used:
      cpu: '24'
      memory: 80Gi
  - name: central
    capacity:
      cpu: '96'
      memory: 512Gi
    used:
      cpu: '20'
      memory: 96Gi
  switches:
  - cell-north
  - cell-south
  - metro
  - peering
  - transit
  links:
  - between:
    - cell-north
    - north-edge
    bandwidth: 10Gbps
    delay: 300us
  - between:
    - cell-south
    - south-edge
    bandwidth: 10Gbps
    delay: 300us
  - between:
    - north-edge
    - metro
    bandwidth: 10Gbps
    delay: 1ms
    price: 0.01
  - between:
    - south-edge
    - metro
    bandwidth: 10Gbps
    delay: 1200us
    price: 0.01
  - between:
    - north-edge
    - south-edge
    bandwidth: 1Gbps
    delay: 2ms
    price: 0.03
  - between:
    - metro
    - regional-1
    bandwidth: 25Gbps
    delay: 20us
  - between:
    - metro
    - regional-2
    bandwidth: 25Gbps
    delay: 20us
  - between:
    - metro
    - peering
    bandwidth: 40Gbps
    delay: 500us
    price: 0.005
  - between:
    - metro
    - central
    bandwidth: 40Gbps
    delay: 7ms
    price: 0.02
  - between:
    - central
    - transit
    bandwidth: 100Gbps
    delay: 100us
  running:
  - format: 1
    platform: mock
    chain:
      apiVersion: chainfit.io/v1alpha1
      kind: ServiceChain
      metadata:
        name: edge-video
      spec:
        bandwidth: 2Gbps
        order: flexible
        maxDelay: 4ms
        ingress:
          at:
          - cell-north
        egress:
        - at:
          - peering
          - transit
        merger:
          image: example.com/merger:1.0
          cpu: 200m
        functions:
        - image: example.com/nat:2.3
          licenceCost: 10.0
          name: nat
          packetTime: 2us
          after:
          - transcoder
          - quality-probe
          - fraud-probe
          shared: true
        - image: example.com/transcoder:5.1
          cpu: '4'
          perInstance:
            memory: 4Gi
          delay: 1ms
          name: transcoder
          maxInstances: 2
          trafficRatio: 0.4
        - image: example.com/quality-probe:1.8
          delay: 800us
          name: quality-probe
          packetTime: 9us
          parallelWith:
          - fraud-probe
        - image: example.com/fraud-probe:0.9
          delay: 700us
          name: fraud-probe
          packetTime: 12us
        revenue: 120.0
    stages:
    - - transcoder
    - - fraud-probe
      - quality-probe
    - - nat
    instances:
    - name: edge-video-transcoder-0
      function: transcoder
      host: north-edge
      resources:
        cpu: 4000
        memory: 4294967296
    - name: edge-video-fraud-probe-0-h3a6135e6e3
      function: fraud-probe
      host: regional-1
      resources:
        cpu: 800
    - name: edge-video-quality-probe-0-hf8e56bf2c2
      function: quality-probe
      host: regional-1
      resources:
        cpu: 600
    - name: edge-video-fraud-probe-merge-h076105d01b
      function: fraud-probe
      role: merger
      host: regional-1
      resources:
        cpu: 200
    - name: shared-nat-0-sc5ed46dd99
      function: nat
      host: regional-1
      resources:
        cpu: 134
      load: 134
    links:
    - source: ingress
      target: edge-video-transcoder-0
      bps: 2000000000
      path:
      - cell-north
      - north-edge
    - source: edge-video-transcoder-0
      target: edge-video-fraud-probe-0-h3a6135e6e3
      bps: 800000000
      path:
      - north-edge
      - metro
      - regional-1
    - source: edge-video-transcoder-0
      target: edge-video-quality-probe-0-hf8e56bf2c2
      bps: 800000000
      path:
      - north-edge
      - metro
      - regional-1
    - source: edge-video-fraud-probe-0-h3a6135e6e3
      target: edge-video-fraud-probe-merge-h076105d01b
      bps: 800000000
      path:
      - regional-1
    - source: edge-video-quality-probe-0-hf8e56bf2c2
      target: edge-video-fraud-probe-merge-h076105d01b
      bps: 800000000
      path:
      - regional-1
    - source: edge-video-fraud-probe-merge-h076105d01b
      target: shared-nat-0-sc5ed46dd99
      bps: 800000000
      path:
      - regional-1
    - source: shared-nat-0-sc5ed46dd99
      target: egress
      bps: 800000000
      path:
      - regional-1
      - metro
      - peering
  - format: 1
    platform: mock
    chain:
      apiVersion: chainfit.io/v1alpha1
      kind: ServiceChain
      metadata:
        name: web-shield
        namespace: edge
      spec:
        bandwidth: 800Mbps
        balancer:
          image: example.com/flow-balancer:1.4
          cpu: 100m
        functions:
        - image: example.com/firewall:7.2
          cpu: '3'
          perInstance:
            memory: 512Mi
          name: firewall
          maxInstances: 4
          stateful: true
          trafficRatio: 0.9
        - image: example.com/ids:6.0
          cpu: '4'
          perInstance:
            memory: 1Gi
          name: ids
          minInstances: 2
          maxInstances: 4
        - image: example.com/waf:3.1
          cpu: 2800m
          perInstance:
            memory: 512Mi
          name: waf
          maxInstances: 4
    stages:
    - - firewall
    - - ids
    - - waf
    instances:
    - name: web-shield-firewall-0
      function: firewall
      host: regional-1
      resources:
        cpu: 3000
        memory: 536870912
    - name: web-shield-ids-lb
      function: ids
      role: balancer
      host: regional-1
      resources:
        cpu: 100
    - name: web-shield-ids-0
      function: ids
      host: regional-2
      resources:
        cpu: 2000
        memory: 1073741824
    - name: web-shield-ids-1
      function: ids
      host: regional-2
      resources:
        cpu: 2000
        memory: 1073741824
      ordinal: 1
    - name: web-shield-waf-0
      function: waf
      host: regional-2
      resources:
        cpu: 2800
        memory: 536870912
    links:
    - source: web-shield-firewall-0
      target: web-shield-ids-lb
      bps: 720000000
      path:
      - regional-1
    - source: web-shield-ids-lb
      target: web-shield-ids-0
      bps: 360000000
      path:
      - regional-1
      - metro
      - regional-2
    - source: web-shield-ids-lb
      target: web-shield-ids-1
      bps: 360000000
      path:
      - regional-1
      - metro
      - regional-2
    - source: web-shield-ids-0
      target: web-shield-waf-0
      bps: 360000000
      path:
      - regional-2
    - source: web-shield-ids-1
      target: web-shield-waf-0
      bps: 360000000
      path:
      - regional-2
