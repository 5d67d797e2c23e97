# The controller and the agent.
resources: [../../../deploy/base]
components: [../../../deploy/components/agent]
