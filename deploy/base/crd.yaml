# Generated: python -m chainfit_adapters.kubernetes.controller.crd
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: servicechains.chainfit.io
spec:
  group: chainfit.io
  scope: Namespaced
  names:
    kind: ServiceChain
    plural: servicechains
    singular: servicechain
    shortNames:
    - sfc
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Phase
      type: string
      jsonPath: .status.phase
    - name: Ready
      type: string
      jsonPath: .status.instances
    - name: Hosts
      type: integer
      jsonPath: .status.hosts
    - name: Health
      type: string
      jsonPath: .status.health
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.message
    schema:
      openAPIV3Schema:
        type: object
        description: An ordered set of network functions and the traffic through them.
        required:
        - spec
        properties:
          spec:
            type: object
            required:
            - bandwidth
            - functions
            x-kubernetes-preserve-unknown-fields: true
            properties:
              bandwidth:
                x-kubernetes-preserve-unknown-fields: true
                description: Traffic entering the chain.
              returnBandwidth:
                x-kubernetes-preserve-unknown-fields: true
                description: Replies, which pass the same instances in reverse.
              packetSize:
                type: integer
                description: In bytes.
                minimum: 1
                maximum: 1048576
              order:
                type: string
                enum:
                - fixed
                - flexible
              spread:
                type: string
                description: No two of its instances share one of these.
                enum:
                - none
                - host
                - rack
              survives:
                type: string
                description: Every function keeps its whole cpu after the loss of one of these.
                enum:
                - none
                - host
                - rack
              updateStrategy:
                type: string
                description: recreate lets an instance stop first if nothing else fits.
                enum:
                - surge
                - recreate
              maxHops:
                type: integer
                minimum: 0
                maximum: 1000000
                description: Over the longest branch.
              maxDelay:
                x-kubernetes-preserve-unknown-fields: true
                description: Over the longest branch.
              ingress:
                type: object
                required:
                - at
                x-kubernetes-preserve-unknown-fields: true
                properties:
                  at:
                    type: array
                    description: Hosts, racks or network nodes; one of them is chosen.
                    minItems: 1
                    items:
                      type: string
              egress:
                x-kubernetes-preserve-unknown-fields: true
              balancer:
                type: object
                description: Stands before a split function.
                required:
                - image
                x-kubernetes-preserve-unknown-fields: true
                properties:
                  image:
                    type: string
                    description: A container image, or a Glance image on OpenStack.
                  cpu:
                    x-kubernetes-preserve-unknown-fields: true
                    description: Total CPU, divided equally among the instances.
                  perInstance:
                    type: object
                    description: 'What every instance needs whole: memory, disk, devices, cpu beside its share.'
                    x-kubernetes-preserve-unknown-fields: true
                  hostSelector:
                    type: object
                    description: Labels that a host must have. A list means any of them.
                    x-kubernetes-preserve-unknown-fields: true
                  delay:
                    x-kubernetes-preserve-unknown-fields: true
                    description: Time that a packet spends in it.
                  licenceCost:
                    type: number
                    description: Paid for each new instance.
                    minimum: 0
                    maximum: 1000000000000.0
                  kubernetes:
                    type: object
                    description: On a chain they apply to all its pods; a function's own are laid over them.
                    x-kubernetes-preserve-unknown-fields: true
                    properties:
                      command:
                        type: array
                        items:
                          type: string
                        description: Replaces the image's entry point.
                      args:
                        type: array
                        items:
                          type: string
                        description: Replaces the image's arguments.
                      env:
                        type: array
                        description: Environment variables.
                        items:
                          type: object
                          required:
                          - name
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            name:
                              type: string
                              description: The environment variable's name.
                            value:
                              type: string
                              description: May refer to $(CHAINFIT_NEXT_HOP) and the like.
                            valueFrom:
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                              description: A source, as in a container's env.
                      ports:
                        type: array
                        description: Where traffic arrives. The default is TCP and UDP 8080.
                        maxItems: 64
                        items:
                          type: object
                          required:
                          - containerPort
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            containerPort:
                              type: integer
                              description: Where the function listens.
                              minimum: 1
                              maximum: 65535
                            protocol:
                              type: string
                              description: The port's protocol.
                              enum:
                              - TCP
                              - UDP
                              - SCTP
                            name:
                              type: string
                              description: For probes and monitoring to refer to.
                            hostPort:
                              type: integer
                              minimum: 1
                              maximum: 65535
                              description: Also listen on this port of the node.
                      networks:
                        type: array
                        description: Multus networks to attach, each [namespace/]name[@interface].
                        items:
                          type: string
                      guaranteed:
                        type: boolean
                        description: Set CPU and memory limits equal to the requests.
                      limits:
                        type: object
                        description: The most cpu, memory and disk that each instance's own container may use.
                        x-kubernetes-preserve-unknown-fields: true
                      tolerations:
                        type: array
                        description: Taints that the pods may ignore.
                        items:
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            key:
                              type: string
                              description: The taint's key. Empty, with Exists, matches every taint.
                            operator:
                              type: string
                              description: Exists takes any value.
                              enum:
                              - Equal
                              - Exists
                            value:
                              type: string
                              description: The taint's value.
                            effect:
                              type: string
                              description: The taint's effect. Empty matches all.
                              enum:
                              - ''
                              - NoSchedule
                              - PreferNoSchedule
                              - NoExecute
                            tolerationSeconds:
                              type: integer
                              description: How long to bear a NoExecute taint.
                      podTemplate:
                        type: object
                        description: Any other pod settings, under metadata and spec. The container named `function` is the function's own.
                        x-kubernetes-preserve-unknown-fields: true
                      steering:
                        type: string
                        description: 'Of a chain: through Services, or packets unchanged by the agent.'
                        enum:
                        - services
                        - transparent
                      traffic:
                        type: object
                        required:
                        - from
                        x-kubernetes-preserve-unknown-fields: true
                        properties:
                          from:
                            type: object
                            description: The pods whose traffic enters the chain.
                            required:
                            - podSelector
                            x-kubernetes-preserve-unknown-fields: true
                            properties:
                              podSelector:
                                type: object
                                description: Labels of pods in the chain's namespace. Empty selects all of them.
                                x-kubernetes-preserve-unknown-fields: true
                          to:
                            type: array
                            description: The default is everything but the cluster's DNS.
                            maxItems: 64
                            items:
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                              properties:
                                cidr:
                                  type: string
                                  description: 'Addresses as the pod sends to them: a Service''s, not its pods''.'
                                protocol:
                                  type: string
                                  enum:
                                  - TCP
                                  - UDP
                                  - SCTP
                                  - ICMP
                                  description: The default is any protocol.
                                ports:
                                  type: array
                                  description: Destination ports. The default is any port.
                                  maxItems: 256
                                  items:
                                    type: integer
                                    minimum: 1
                                    maximum: 65535
                        description: 'Of a transparent chain: what enters it.'
                      onFailure:
                        type: string
                        description: 'Of a transparent chain: while a function has no ready instance.'
                        enum:
                        - drop
                        - bypass
                      police:
                        type: boolean
                        description: 'Of a transparent chain: drop what exceeds bandwidth.'
                      drainTimeout:
                        x-kubernetes-preserve-unknown-fields: true
                        description: 'Of a chain: how long a leaving instance keeps its connections.'
                      state:
                        type: string
                        description: 'Of a routed function: its only state is the kernel''s, which can move.'
                  openstack:
                    type: object
                    description: On a chain they apply to all its servers; a function's own are laid over them.
                    x-kubernetes-preserve-unknown-fields: true
                    properties:
                      network:
                        type: string
                        description: The network of the ingress and egress ports, by name or id.
                      egressNetwork:
                        type: string
                        description: Another network for the egress port.
                      managementNetwork:
                        type: string
                        description: Adds a port on this network, as the server's first interface.
                      securityGroups:
                        type: array
                        description: Of the management port.
                        items:
                          type: string
                      flavor:
                        type: string
                        description: An existing flavor for every instance.
                      extraSpecs:
                        type: object
                        description: Of the private flavor.
                        x-kubernetes-preserve-unknown-fields: true
                      dedicatedCpus:
                        type: boolean
                        description: Pins each vCPU to a host CPU of its own, taken from PCPU.
                      rootVolume:
                        x-kubernetes-preserve-unknown-fields: true
                        description: Boots from a new volume of this size, which takes no local disk.
                      keyName:
                        type: string
                        description: A Nova key pair.
                      userData:
                        type: string
                        description: Handed to the server as it is written.
                      metadata:
                        type: object
                        description: Server metadata.
                        x-kubernetes-preserve-unknown-fields: true
                      flowClassifiers:
                        type: array
                        description: The traffic to steer. On the chain only.
                        maxItems: 64
                        items:
                          type: object
                          description: Traffic that enters the chain. What is left out matches anything.
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            protocol:
                              type: string
                              enum:
                              - tcp
                              - udp
                              - icmp
                              description: The IP protocol.
                            source:
                              type: string
                              description: Source addresses, IPv4 or IPv6.
                            destination:
                              type: string
                              description: Destination addresses, IPv4 or IPv6.
                            sourcePorts:
                              x-kubernetes-preserve-unknown-fields: true
                              description: A TCP or UDP port, or a range.
                            destinationPorts:
                              x-kubernetes-preserve-unknown-fields: true
                              description: A TCP or UDP port, or a range.
                            logicalSourcePort:
                              type: string
                              description: The Neutron port that sends the traffic. The OVS driver requires it.
                            logicalDestinationPort:
                              type: string
                              description: The Neutron port that receives the traffic.
                      symmetric:
                        type: boolean
                        description: Steers replies too, through the functions in reverse. On the chain only.
              merger:
                type: object
                description: Closes a layer of parallel functions.
                required:
                - image
                x-kubernetes-preserve-unknown-fields: true
                properties:
                  image:
                    type: string
                    description: A container image, or a Glance image on OpenStack.
                  cpu:
                    x-kubernetes-preserve-unknown-fields: true
                    description: Total CPU, divided equally among the instances.
                  perInstance:
                    type: object
                    description: 'What every instance needs whole: memory, disk, devices, cpu beside its share.'
                    x-kubernetes-preserve-unknown-fields: true
                  hostSelector:
                    type: object
                    description: Labels that a host must have. A list means any of them.
                    x-kubernetes-preserve-unknown-fields: true
                  delay:
                    x-kubernetes-preserve-unknown-fields: true
                    description: Time that a packet spends in it.
                  licenceCost:
                    type: number
                    description: Paid for each new instance.
                    minimum: 0
                    maximum: 1000000000000.0
                  kubernetes:
                    type: object
                    description: On a chain they apply to all its pods; a function's own are laid over them.
                    x-kubernetes-preserve-unknown-fields: true
                    properties:
                      command:
                        type: array
                        items:
                          type: string
                        description: Replaces the image's entry point.
                      args:
                        type: array
                        items:
                          type: string
                        description: Replaces the image's arguments.
                      env:
                        type: array
                        description: Environment variables.
                        items:
                          type: object
                          required:
                          - name
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            name:
                              type: string
                              description: The environment variable's name.
                            value:
                              type: string
                              description: May refer to $(CHAINFIT_NEXT_HOP) and the like.
                            valueFrom:
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                              description: A source, as in a container's env.
                      ports:
                        type: array
                        description: Where traffic arrives. The default is TCP and UDP 8080.
                        maxItems: 64
                        items:
                          type: object
                          required:
                          - containerPort
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            containerPort:
                              type: integer
                              description: Where the function listens.
                              minimum: 1
                              maximum: 65535
                            protocol:
                              type: string
                              description: The port's protocol.
                              enum:
                              - TCP
                              - UDP
                              - SCTP
                            name:
                              type: string
                              description: For probes and monitoring to refer to.
                            hostPort:
                              type: integer
                              minimum: 1
                              maximum: 65535
                              description: Also listen on this port of the node.
                      networks:
                        type: array
                        description: Multus networks to attach, each [namespace/]name[@interface].
                        items:
                          type: string
                      guaranteed:
                        type: boolean
                        description: Set CPU and memory limits equal to the requests.
                      limits:
                        type: object
                        description: The most cpu, memory and disk that each instance's own container may use.
                        x-kubernetes-preserve-unknown-fields: true
                      tolerations:
                        type: array
                        description: Taints that the pods may ignore.
                        items:
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            key:
                              type: string
                              description: The taint's key. Empty, with Exists, matches every taint.
                            operator:
                              type: string
                              description: Exists takes any value.
                              enum:
                              - Equal
                              - Exists
                            value:
                              type: string
                              description: The taint's value.
                            effect:
                              type: string
                              description: The taint's effect. Empty matches all.
                              enum:
                              - ''
                              - NoSchedule
                              - PreferNoSchedule
                              - NoExecute
                            tolerationSeconds:
                              type: integer
                              description: How long to bear a NoExecute taint.
                      podTemplate:
                        type: object
                        description: Any other pod settings, under metadata and spec. The container named `function` is the function's own.
                        x-kubernetes-preserve-unknown-fields: true
                      steering:
                        type: string
                        description: 'Of a chain: through Services, or packets unchanged by the agent.'
                        enum:
                        - services
                        - transparent
                      traffic:
                        type: object
                        required:
                        - from
                        x-kubernetes-preserve-unknown-fields: true
                        properties:
                          from:
                            type: object
                            description: The pods whose traffic enters the chain.
                            required:
                            - podSelector
                            x-kubernetes-preserve-unknown-fields: true
                            properties:
                              podSelector:
                                type: object
                                description: Labels of pods in the chain's namespace. Empty selects all of them.
                                x-kubernetes-preserve-unknown-fields: true
                          to:
                            type: array
                            description: The default is everything but the cluster's DNS.
                            maxItems: 64
                            items:
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                              properties:
                                cidr:
                                  type: string
                                  description: 'Addresses as the pod sends to them: a Service''s, not its pods''.'
                                protocol:
                                  type: string
                                  enum:
                                  - TCP
                                  - UDP
                                  - SCTP
                                  - ICMP
                                  description: The default is any protocol.
                                ports:
                                  type: array
                                  description: Destination ports. The default is any port.
                                  maxItems: 256
                                  items:
                                    type: integer
                                    minimum: 1
                                    maximum: 65535
                        description: 'Of a transparent chain: what enters it.'
                      onFailure:
                        type: string
                        description: 'Of a transparent chain: while a function has no ready instance.'
                        enum:
                        - drop
                        - bypass
                      police:
                        type: boolean
                        description: 'Of a transparent chain: drop what exceeds bandwidth.'
                      drainTimeout:
                        x-kubernetes-preserve-unknown-fields: true
                        description: 'Of a chain: how long a leaving instance keeps its connections.'
                      state:
                        type: string
                        description: 'Of a routed function: its only state is the kernel''s, which can move.'
                  openstack:
                    type: object
                    description: On a chain they apply to all its servers; a function's own are laid over them.
                    x-kubernetes-preserve-unknown-fields: true
                    properties:
                      network:
                        type: string
                        description: The network of the ingress and egress ports, by name or id.
                      egressNetwork:
                        type: string
                        description: Another network for the egress port.
                      managementNetwork:
                        type: string
                        description: Adds a port on this network, as the server's first interface.
                      securityGroups:
                        type: array
                        description: Of the management port.
                        items:
                          type: string
                      flavor:
                        type: string
                        description: An existing flavor for every instance.
                      extraSpecs:
                        type: object
                        description: Of the private flavor.
                        x-kubernetes-preserve-unknown-fields: true
                      dedicatedCpus:
                        type: boolean
                        description: Pins each vCPU to a host CPU of its own, taken from PCPU.
                      rootVolume:
                        x-kubernetes-preserve-unknown-fields: true
                        description: Boots from a new volume of this size, which takes no local disk.
                      keyName:
                        type: string
                        description: A Nova key pair.
                      userData:
                        type: string
                        description: Handed to the server as it is written.
                      metadata:
                        type: object
                        description: Server metadata.
                        x-kubernetes-preserve-unknown-fields: true
                      flowClassifiers:
                        type: array
                        description: The traffic to steer. On the chain only.
                        maxItems: 64
                        items:
                          type: object
                          description: Traffic that enters the chain. What is left out matches anything.
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            protocol:
                              type: string
                              enum:
                              - tcp
                              - udp
                              - icmp
                              description: The IP protocol.
                            source:
                              type: string
                              description: Source addresses, IPv4 or IPv6.
                            destination:
                              type: string
                              description: Destination addresses, IPv4 or IPv6.
                            sourcePorts:
                              x-kubernetes-preserve-unknown-fields: true
                              description: A TCP or UDP port, or a range.
                            destinationPorts:
                              x-kubernetes-preserve-unknown-fields: true
                              description: A TCP or UDP port, or a range.
                            logicalSourcePort:
                              type: string
                              description: The Neutron port that sends the traffic. The OVS driver requires it.
                            logicalDestinationPort:
                              type: string
                              description: The Neutron port that receives the traffic.
                      symmetric:
                        type: boolean
                        description: Steers replies too, through the functions in reverse. On the chain only.
              functions:
                type: array
                minItems: 1
                maxItems: 128
                items:
                  type: object
                  required:
                  - image
                  - name
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    image:
                      type: string
                      description: A container image, or a Glance image on OpenStack.
                    cpu:
                      x-kubernetes-preserve-unknown-fields: true
                      description: Total CPU, divided equally among the instances.
                    perInstance:
                      type: object
                      description: 'What every instance needs whole: memory, disk, devices, cpu beside its share.'
                      x-kubernetes-preserve-unknown-fields: true
                    hostSelector:
                      type: object
                      description: Labels that a host must have. A list means any of them.
                      x-kubernetes-preserve-unknown-fields: true
                    delay:
                      x-kubernetes-preserve-unknown-fields: true
                      description: Time that a packet spends in it.
                    licenceCost:
                      type: number
                      description: Paid for each new instance.
                      minimum: 0
                      maximum: 1000000000000.0
                    kubernetes:
                      type: object
                      description: On a chain they apply to all its pods; a function's own are laid over them.
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        command:
                          type: array
                          items:
                            type: string
                          description: Replaces the image's entry point.
                        args:
                          type: array
                          items:
                            type: string
                          description: Replaces the image's arguments.
                        env:
                          type: array
                          description: Environment variables.
                          items:
                            type: object
                            required:
                            - name
                            x-kubernetes-preserve-unknown-fields: true
                            properties:
                              name:
                                type: string
                                description: The environment variable's name.
                              value:
                                type: string
                                description: May refer to $(CHAINFIT_NEXT_HOP) and the like.
                              valueFrom:
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                                description: A source, as in a container's env.
                        ports:
                          type: array
                          description: Where traffic arrives. The default is TCP and UDP 8080.
                          maxItems: 64
                          items:
                            type: object
                            required:
                            - containerPort
                            x-kubernetes-preserve-unknown-fields: true
                            properties:
                              containerPort:
                                type: integer
                                description: Where the function listens.
                                minimum: 1
                                maximum: 65535
                              protocol:
                                type: string
                                description: The port's protocol.
                                enum:
                                - TCP
                                - UDP
                                - SCTP
                              name:
                                type: string
                                description: For probes and monitoring to refer to.
                              hostPort:
                                type: integer
                                minimum: 1
                                maximum: 65535
                                description: Also listen on this port of the node.
                        networks:
                          type: array
                          description: Multus networks to attach, each [namespace/]name[@interface].
                          items:
                            type: string
                        guaranteed:
                          type: boolean
                          description: Set CPU and memory limits equal to the requests.
                        limits:
                          type: object
                          description: The most cpu, memory and disk that each instance's own container may use.
                          x-kubernetes-preserve-unknown-fields: true
                        tolerations:
                          type: array
                          description: Taints that the pods may ignore.
                          items:
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            properties:
                              key:
                                type: string
                                description: The taint's key. Empty, with Exists, matches every taint.
                              operator:
                                type: string
                                description: Exists takes any value.
                                enum:
                                - Equal
                                - Exists
                              value:
                                type: string
                                description: The taint's value.
                              effect:
                                type: string
                                description: The taint's effect. Empty matches all.
                                enum:
                                - ''
                                - NoSchedule
                                - PreferNoSchedule
                                - NoExecute
                              tolerationSeconds:
                                type: integer
                                description: How long to bear a NoExecute taint.
                        podTemplate:
                          type: object
                          description: Any other pod settings, under metadata and spec. The container named `function` is the function's own.
                          x-kubernetes-preserve-unknown-fields: true
                        steering:
                          type: string
                          description: 'Of a chain: through Services, or packets unchanged by the agent.'
                          enum:
                          - services
                          - transparent
                        traffic:
                          type: object
                          required:
                          - from
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            from:
                              type: object
                              description: The pods whose traffic enters the chain.
                              required:
                              - podSelector
                              x-kubernetes-preserve-unknown-fields: true
                              properties:
                                podSelector:
                                  type: object
                                  description: Labels of pods in the chain's namespace. Empty selects all of them.
                                  x-kubernetes-preserve-unknown-fields: true
                            to:
                              type: array
                              description: The default is everything but the cluster's DNS.
                              maxItems: 64
                              items:
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                                properties:
                                  cidr:
                                    type: string
                                    description: 'Addresses as the pod sends to them: a Service''s, not its pods''.'
                                  protocol:
                                    type: string
                                    enum:
                                    - TCP
                                    - UDP
                                    - SCTP
                                    - ICMP
                                    description: The default is any protocol.
                                  ports:
                                    type: array
                                    description: Destination ports. The default is any port.
                                    maxItems: 256
                                    items:
                                      type: integer
                                      minimum: 1
                                      maximum: 65535
                          description: 'Of a transparent chain: what enters it.'
                        onFailure:
                          type: string
                          description: 'Of a transparent chain: while a function has no ready instance.'
                          enum:
                          - drop
                          - bypass
                        police:
                          type: boolean
                          description: 'Of a transparent chain: drop what exceeds bandwidth.'
                        drainTimeout:
                          x-kubernetes-preserve-unknown-fields: true
                          description: 'Of a chain: how long a leaving instance keeps its connections.'
                        state:
                          type: string
                          description: 'Of a routed function: its only state is the kernel''s, which can move.'
                    openstack:
                      type: object
                      description: On a chain they apply to all its servers; a function's own are laid over them.
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        network:
                          type: string
                          description: The network of the ingress and egress ports, by name or id.
                        egressNetwork:
                          type: string
                          description: Another network for the egress port.
                        managementNetwork:
                          type: string
                          description: Adds a port on this network, as the server's first interface.
                        securityGroups:
                          type: array
                          description: Of the management port.
                          items:
                            type: string
                        flavor:
                          type: string
                          description: An existing flavor for every instance.
                        extraSpecs:
                          type: object
                          description: Of the private flavor.
                          x-kubernetes-preserve-unknown-fields: true
                        dedicatedCpus:
                          type: boolean
                          description: Pins each vCPU to a host CPU of its own, taken from PCPU.
                        rootVolume:
                          x-kubernetes-preserve-unknown-fields: true
                          description: Boots from a new volume of this size, which takes no local disk.
                        keyName:
                          type: string
                          description: A Nova key pair.
                        userData:
                          type: string
                          description: Handed to the server as it is written.
                        metadata:
                          type: object
                          description: Server metadata.
                          x-kubernetes-preserve-unknown-fields: true
                        flowClassifiers:
                          type: array
                          description: The traffic to steer. On the chain only.
                          maxItems: 64
                          items:
                            type: object
                            description: Traffic that enters the chain. What is left out matches anything.
                            x-kubernetes-preserve-unknown-fields: true
                            properties:
                              protocol:
                                type: string
                                enum:
                                - tcp
                                - udp
                                - icmp
                                description: The IP protocol.
                              source:
                                type: string
                                description: Source addresses, IPv4 or IPv6.
                              destination:
                                type: string
                                description: Destination addresses, IPv4 or IPv6.
                              sourcePorts:
                                x-kubernetes-preserve-unknown-fields: true
                                description: A TCP or UDP port, or a range.
                              destinationPorts:
                                x-kubernetes-preserve-unknown-fields: true
                                description: A TCP or UDP port, or a range.
                              logicalSourcePort:
                                type: string
                                description: The Neutron port that sends the traffic. The OVS driver requires it.
                              logicalDestinationPort:
                                type: string
                                description: The Neutron port that receives the traffic.
                        symmetric:
                          type: boolean
                          description: Steers replies too, through the functions in reverse. On the chain only.
                    name:
                      type: string
                    packetTime:
                      x-kubernetes-preserve-unknown-fields: true
                      description: CPU time a packet. Instead of cpu, which then follows from the traffic.
                    minInstances:
                      type: integer
                      minimum: 1
                      maximum: 128
                    maxInstances:
                      type: integer
                      minimum: 1
                      maximum: 128
                      description: How far it may be split. The default is minInstances.
                    cpuSizes:
                      type: array
                      description: The only amounts of CPU that an instance may have.
                      maxItems: 128
                      items:
                        x-kubernetes-preserve-unknown-fields: true
                    spread:
                      type: string
                      description: No two of its instances share one of these.
                      enum:
                      - none
                      - host
                      - rack
                    updateStrategy:
                      type: string
                      enum:
                      - surge
                      - recreate
                      description: In place of the chain's.
                    stateful:
                      type: boolean
                    mode:
                      type: string
                      description: An IP hop, a bump in the wire, or a receiver of copies.
                      enum:
                      - routed
                      - wire
                      - tap
                    trafficRatio:
                      type: number
                      description: Traffic out over traffic in.
                      minimum: 0
                      maximum: 1000
                    bandwidth:
                      x-kubernetes-preserve-unknown-fields: true
                      description: Inbound traffic, if not derived.
                    after:
                      type: array
                      description: Functions that traffic must visit earlier.
                      items:
                        type: string
                    parallelWith:
                      type: array
                      description: Functions it may run beside.
                      items:
                        type: string
                    shared:
                      type: boolean
                      description: One instance may serve many chains of a namespace.
                    doNotMove:
                      type: boolean
                    allowStateLoss:
                      type: boolean
                      description: Move it even where that loses its state.
              priority:
                type: integer
                description: Higher is placed first.
                minimum: -2147483648
                maximum: 2147483648
                exclusiveMaximum: true
              revenue:
                type: number
                description: What the chain earns if it is placed.
                minimum: 0
                maximum: 1000000000000.0
              doNotMove:
                type: boolean
              kubernetes:
                type: object
                description: On a chain they apply to all its pods; a function's own are laid over them.
                x-kubernetes-preserve-unknown-fields: true
                properties:
                  command:
                    type: array
                    items:
                      type: string
                    description: Replaces the image's entry point.
                  args:
                    type: array
                    items:
                      type: string
                    description: Replaces the image's arguments.
                  env:
                    type: array
                    description: Environment variables.
                    items:
                      type: object
                      required:
                      - name
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        name:
                          type: string
                          description: The environment variable's name.
                        value:
                          type: string
                          description: May refer to $(CHAINFIT_NEXT_HOP) and the like.
                        valueFrom:
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          description: A source, as in a container's env.
                  ports:
                    type: array
                    description: Where traffic arrives. The default is TCP and UDP 8080.
                    maxItems: 64
                    items:
                      type: object
                      required:
                      - containerPort
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        containerPort:
                          type: integer
                          description: Where the function listens.
                          minimum: 1
                          maximum: 65535
                        protocol:
                          type: string
                          description: The port's protocol.
                          enum:
                          - TCP
                          - UDP
                          - SCTP
                        name:
                          type: string
                          description: For probes and monitoring to refer to.
                        hostPort:
                          type: integer
                          minimum: 1
                          maximum: 65535
                          description: Also listen on this port of the node.
                  networks:
                    type: array
                    description: Multus networks to attach, each [namespace/]name[@interface].
                    items:
                      type: string
                  guaranteed:
                    type: boolean
                    description: Set CPU and memory limits equal to the requests.
                  limits:
                    type: object
                    description: The most cpu, memory and disk that each instance's own container may use.
                    x-kubernetes-preserve-unknown-fields: true
                  tolerations:
                    type: array
                    description: Taints that the pods may ignore.
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        key:
                          type: string
                          description: The taint's key. Empty, with Exists, matches every taint.
                        operator:
                          type: string
                          description: Exists takes any value.
                          enum:
                          - Equal
                          - Exists
                        value:
                          type: string
                          description: The taint's value.
                        effect:
                          type: string
                          description: The taint's effect. Empty matches all.
                          enum:
                          - ''
                          - NoSchedule
                          - PreferNoSchedule
                          - NoExecute
                        tolerationSeconds:
                          type: integer
                          description: How long to bear a NoExecute taint.
                  podTemplate:
                    type: object
                    description: Any other pod settings, under metadata and spec. The container named `function` is the function's own.
                    x-kubernetes-preserve-unknown-fields: true
                  steering:
                    type: string
                    description: 'Of a chain: through Services, or packets unchanged by the agent.'
                    enum:
                    - services
                    - transparent
                  traffic:
                    type: object
                    required:
                    - from
                    x-kubernetes-preserve-unknown-fields: true
                    properties:
                      from:
                        type: object
                        description: The pods whose traffic enters the chain.
                        required:
                        - podSelector
                        x-kubernetes-preserve-unknown-fields: true
                        properties:
                          podSelector:
                            type: object
                            description: Labels of pods in the chain's namespace. Empty selects all of them.
                            x-kubernetes-preserve-unknown-fields: true
                      to:
                        type: array
                        description: The default is everything but the cluster's DNS.
                        maxItems: 64
                        items:
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            cidr:
                              type: string
                              description: 'Addresses as the pod sends to them: a Service''s, not its pods''.'
                            protocol:
                              type: string
                              enum:
                              - TCP
                              - UDP
                              - SCTP
                              - ICMP
                              description: The default is any protocol.
                            ports:
                              type: array
                              description: Destination ports. The default is any port.
                              maxItems: 256
                              items:
                                type: integer
                                minimum: 1
                                maximum: 65535
                    description: 'Of a transparent chain: what enters it.'
                  onFailure:
                    type: string
                    description: 'Of a transparent chain: while a function has no ready instance.'
                    enum:
                    - drop
                    - bypass
                  police:
                    type: boolean
                    description: 'Of a transparent chain: drop what exceeds bandwidth.'
                  drainTimeout:
                    x-kubernetes-preserve-unknown-fields: true
                    description: 'Of a chain: how long a leaving instance keeps its connections.'
                  state:
                    type: string
                    description: 'Of a routed function: its only state is the kernel''s, which can move.'
              openstack:
                type: object
                description: On a chain they apply to all its servers; a function's own are laid over them.
                x-kubernetes-preserve-unknown-fields: true
                properties:
                  network:
                    type: string
                    description: The network of the ingress and egress ports, by name or id.
                  egressNetwork:
                    type: string
                    description: Another network for the egress port.
                  managementNetwork:
                    type: string
                    description: Adds a port on this network, as the server's first interface.
                  securityGroups:
                    type: array
                    description: Of the management port.
                    items:
                      type: string
                  flavor:
                    type: string
                    description: An existing flavor for every instance.
                  extraSpecs:
                    type: object
                    description: Of the private flavor.
                    x-kubernetes-preserve-unknown-fields: true
                  dedicatedCpus:
                    type: boolean
                    description: Pins each vCPU to a host CPU of its own, taken from PCPU.
                  rootVolume:
                    x-kubernetes-preserve-unknown-fields: true
                    description: Boots from a new volume of this size, which takes no local disk.
                  keyName:
                    type: string
                    description: A Nova key pair.
                  userData:
                    type: string
                    description: Handed to the server as it is written.
                  metadata:
                    type: object
                    description: Server metadata.
                    x-kubernetes-preserve-unknown-fields: true
                  flowClassifiers:
                    type: array
                    description: The traffic to steer. On the chain only.
                    maxItems: 64
                    items:
                      type: object
                      description: Traffic that enters the chain. What is left out matches anything.
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        protocol:
                          type: string
                          enum:
                          - tcp
                          - udp
                          - icmp
                          description: The IP protocol.
                        source:
                          type: string
                          description: Source addresses, IPv4 or IPv6.
                        destination:
                          type: string
                          description: Destination addresses, IPv4 or IPv6.
                        sourcePorts:
                          x-kubernetes-preserve-unknown-fields: true
                          description: A TCP or UDP port, or a range.
                        destinationPorts:
                          x-kubernetes-preserve-unknown-fields: true
                          description: A TCP or UDP port, or a range.
                        logicalSourcePort:
                          type: string
                          description: The Neutron port that sends the traffic. The OVS driver requires it.
                        logicalDestinationPort:
                          type: string
                          description: The Neutron port that receives the traffic.
                  symmetric:
                    type: boolean
                    description: Steers replies too, through the functions in reverse. On the chain only.
              autoscale:
                type: object
                required:
                - min
                - max
                x-kubernetes-preserve-unknown-fields: true
                properties:
                  min:
                    x-kubernetes-preserve-unknown-fields: true
                    description: The least traffic that the chain is sized for.
                  max:
                    x-kubernetes-preserve-unknown-fields: true
                    description: The most traffic that the chain is sized for.
                  headroom:
                    type: number
                    description: The share that is added to the measured traffic.
                    minimum: 0
                    maximum: 10
                  query:
                    type: string
                    description: PromQL for the traffic entering the chain, in bits a second. The default is the steering's own counters.
                description: Lets the controller resize the chain from measured traffic.
          status:
            type: object
            description: Written by the controller.
            properties:
              observedGeneration:
                type: integer
                description: The generation that this status is about.
              phase:
                type: string
                description: The state of the chain, in a word.
              message:
                type: string
                description: Why it is not Running, and what would help.
              health:
                type: string
                description: 'Of what runs: healthy, degraded or down.'
              healthReason:
                type: string
                description: Why it is not healthy.
              instances:
                type: string
                description: Ready instances, out of all.
              hosts:
                type: integer
                description: How many nodes it runs on.
              placements:
                type: array
                description: Where each instance runs.
                items:
                  type: object
                  properties:
                    name:
                      type: string
                    function:
                      type: string
                    role:
                      type: string
                    host:
                      type: string
                    state:
                      type: string
              conditions:
                type: array
                description: Ready, Available and Stalled.
                items:
                  type: object
                  properties:
                    observedGeneration:
                      type: integer
                    type:
                      type: string
                    status:
                      type: string
                    reason:
                      type: string
                    message:
                      type: string
                    lastTransitionTime:
                      type: string
            default:
              observedGeneration: -1
