# promtool test rules deploy/monitoring/alerts.test.yaml
rule_files: [alerts.yaml]
tests:
- name: ChainfitAbsent fires
  input_series:
  - {series: 'chainfit_leader{job="chainfit"}', values: 1x2}
  alert_rule_test:
  - eval_time: 30m
    alertname: ChainfitAbsent
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations: {summary: No chainfit controller is being scraped.}
  interval: 1m
- name: ChainfitAbsent stays quiet
  input_series:
  - {series: 'chainfit_leader{job="chainfit"}', values: 1x60}
  alert_rule_test:
  - {eval_time: 30m, alertname: ChainfitAbsent}
  interval: 1m
- name: ChainfitNoLeader fires
  input_series:
  - {series: 'chainfit_leader{job="chainfit"}', values: '0x60'}
  alert_rule_test:
  - eval_time: 30m
    alertname: ChainfitNoLeader
    exp_alerts:
    - exp_labels: {job: chainfit, severity: critical}
      exp_annotations: {summary: 'No replica leads, so nothing is placed or repaired.'}
  interval: 1m
- name: ChainfitNoLeader stays quiet
  input_series:
  - {series: 'chainfit_leader{job="chainfit"}', values: '0x60'}
  - {series: 'chainfit_leader{job="chainfit",instance="b"}', values: 1x60}
  alert_rule_test:
  - {eval_time: 30m, alertname: ChainfitNoLeader}
  interval: 1m
- name: ChainfitSeveralLeaders fires
  input_series:
  - {series: 'chainfit_leader{job="chainfit"}', values: 1x60}
  - {series: 'chainfit_leader{job="chainfit",instance="b"}', values: 1x60}
  alert_rule_test:
  - eval_time: 30m
    alertname: ChainfitSeveralLeaders
    exp_alerts:
    - exp_labels: {job: chainfit, severity: critical}
      exp_annotations: {summary: Several replicas act at once. Give them one election.}
  interval: 1m
- name: ChainfitSeveralLeaders stays quiet
  input_series:
  - {series: 'chainfit_leader{job="chainfit"}', values: 1x60}
  - {series: 'chainfit_leader{job="chainfit",instance="b"}', values: '0x60'}
  alert_rule_test:
  - {eval_time: 30m, alertname: ChainfitSeveralLeaders}
  interval: 1m
- name: ChainfitObservationStale fires
  input_series:
  - {series: 'chainfit_observation_age_seconds{job="chainfit"}', values: 0+60x60}
  alert_rule_test:
  - eval_time: 30m
    alertname: ChainfitObservationStale
    exp_alerts:
    - exp_labels: {job: chainfit, severity: critical}
      exp_annotations: {summary: No replica can read the platform.}
  interval: 1m
- name: ChainfitObservationStale stays quiet
  input_series:
  - {series: 'chainfit_observation_age_seconds{job="chainfit"}', values: 20x60}
  alert_rule_test:
  - {eval_time: 30m, alertname: ChainfitObservationStale}
  interval: 1m
- name: ChainfitChainDown fires once for two replicas, and names the chain
  input_series:
  - {series: 'chainfit_chain_health{job="chainfit",instance="a",namespace="edge",chain="web",health="down"}', values: 1x60}
  - {series: 'chainfit_chain_health{job="chainfit",instance="b",namespace="edge",chain="web",health="down"}', values: 1x60}
  - {series: 'chainfit_chain_health{job="chainfit",instance="a",namespace="edge",chain="vpn",health="down"}', values: '0x60'}
  - {series: 'chainfit_chain_health{job="chainfit",instance="a",namespace="edge",chain="vpn",health="healthy"}', values: 1x60}
  alert_rule_test:
  - eval_time: 30m
    alertname: ChainfitChainDown
    exp_alerts:
    - exp_labels: {job: chainfit, namespace: edge, chain: web, severity: critical}
      exp_annotations: {summary: 'Chain web carries no traffic. `chainfit status` says why.'}
  interval: 1m
- name: ChainfitChainDown stays quiet
  input_series:
  - {series: 'chainfit_chain_health{job="chainfit",namespace="edge",chain="web",health="down"}', values: 0x29 1x5}
  alert_rule_test:
  - {eval_time: 30m, alertname: ChainfitChainDown}
  interval: 1m
- name: ChainfitChainDegraded fires once for two replicas, and names the chain
  input_series:
  - {series: 'chainfit_chain_health{job="chainfit",instance="a",namespace="edge",chain="web",health="degraded"}', values: 1x60}
  - {series: 'chainfit_chain_health{job="chainfit",instance="b",namespace="edge",chain="web",health="degraded"}', values: 1x60}
  - {series: 'chainfit_chain_health{job="chainfit",instance="a",namespace="edge",chain="vpn",health="degraded"}', values: '0x60'}
  - {series: 'chainfit_chain_health{job="chainfit",instance="a",namespace="edge",chain="vpn",health="healthy"}', values: 1x60}
  alert_rule_test:
  - eval_time: 30m
    alertname: ChainfitChainDegraded
    exp_alerts:
    - exp_labels: {job: chainfit, namespace: edge, chain: web, severity: warning}
      exp_annotations: {summary: 'Chain web runs with less than was planned. `chainfit status` says why.'}
  interval: 1m
- name: ChainfitChainDegraded stays quiet
  input_series:
  - {series: 'chainfit_chain_health{job="chainfit",namespace="edge",chain="web",health="degraded"}', values: 0x29 1x5}
  alert_rule_test:
  - {eval_time: 30m, alertname: ChainfitChainDegraded}
  interval: 1m
- name: ChainfitChainsDegraded fires
  input_series:
  - {series: 'chainfit_chains{job="chainfit",state="degraded"}', values: 1x60}
  alert_rule_test:
  - eval_time: 30m
    alertname: ChainfitChainsDegraded
    exp_alerts:
    - exp_labels: {job: chainfit, severity: critical}
      exp_annotations: {summary: Chains have instances that are not ready or on a failed host.}
  interval: 1m
- name: ChainfitChainsDegraded stays quiet
  input_series:
  - {series: 'chainfit_chains{job="chainfit",state="degraded"}', values: 0x27 1x5}
  alert_rule_test:
  - {eval_time: 30m, alertname: ChainfitChainsDegraded}
  interval: 1m
- name: ChainfitChainsNotAsDeclared fires
  input_series:
  - {series: 'chainfit_chains{job="chainfit",state="rejected"}', values: 2x60}
  alert_rule_test:
  - eval_time: 30m
    alertname: ChainfitChainsNotAsDeclared
    exp_alerts:
    - exp_labels: {job: chainfit, state: rejected, severity: warning}
      exp_annotations: {summary: Chains do not run as declared. Their status or the log says why.}
  interval: 1m
- name: ChainfitChainsNotAsDeclared stays quiet
  input_series:
  - {series: 'chainfit_chains{job="chainfit",state="running"}', values: 2x60}
  alert_rule_test:
  - {eval_time: 30m, alertname: ChainfitChainsNotAsDeclared}
  interval: 1m
- name: ChainfitFolderFaulty fires
  input_series:
  - {series: 'chainfit_source_problems{job="chainfit"}', values: 1x60}
  alert_rule_test:
  - eval_time: 30m
    alertname: ChainfitFolderFaulty
    exp_alerts:
    - exp_labels: {job: chainfit, severity: warning}
      exp_annotations: {summary: 'The folder of chains has faults, so nothing is deleted.'}
  interval: 1m
- name: ChainfitFolderFaulty stays quiet
  input_series:
  - {series: 'chainfit_source_problems{job="chainfit"}', values: '0x60'}
  alert_rule_test:
  - {eval_time: 30m, alertname: ChainfitFolderFaulty}
  interval: 1m
- name: ChainfitPlatformErrors fires
  input_series:
  - {series: 'chainfit_platform_errors_total{job="chainfit",operation="apply"}', values: 0+1x60}
  alert_rule_test:
  - eval_time: 30m
    alertname: ChainfitPlatformErrors
    exp_alerts:
    - exp_labels: {job: chainfit, operation: apply, severity: warning}
      exp_annotations: {summary: The platform keeps failing an operation.}
  interval: 1m
- name: ChainfitPlatformErrors stays quiet
  input_series:
  - {series: 'chainfit_platform_errors_total{job="chainfit",operation="apply"}', values: 7x60}
  alert_rule_test:
  - {eval_time: 30m, alertname: ChainfitPlatformErrors}
  interval: 1m
- name: ChainfitMigrationsFailing fires
  input_series:
  - {series: 'chainfit_migrations_total{job="chainfit",result="failed"}', values: 0+1x60}
  alert_rule_test:
  - eval_time: 30m
    alertname: ChainfitMigrationsFailing
    exp_alerts:
    - exp_labels: {job: chainfit, severity: warning}
      exp_annotations: {summary: Moves keep failing. Their instances stay where they are.}
  interval: 1m
- name: ChainfitMigrationsFailing stays quiet
  input_series:
  - {series: 'chainfit_migrations_total{job="chainfit",result="done"}', values: 0+1x60}
  alert_rule_test:
  - {eval_time: 30m, alertname: ChainfitMigrationsFailing}
  interval: 1m
- name: ChainfitLinkNearlyFull fires
  input_series:
  - {series: 'chainfit_link_usage_bytes_per_second{job="chainfit",from="a",to="b"}', values: 95x60}
  - {series: 'chainfit_link_capacity_bytes_per_second{job="chainfit",from="a",to="b"}', values: 100x60}
  alert_rule_test:
  - eval_time: 30m
    alertname: ChainfitLinkNearlyFull
    exp_alerts:
    - exp_labels: {job: chainfit, from: a, to: b, severity: warning}
      exp_annotations: {summary: Chains are planned to use over 90% of a link.}
  interval: 1m
- name: ChainfitLinkNearlyFull stays quiet
  input_series:
  - {series: 'chainfit_link_usage_bytes_per_second{job="chainfit",from="a",to="b"}', values: 50x60}
  - {series: 'chainfit_link_capacity_bytes_per_second{job="chainfit",from="a",to="b"}', values: 100x60}
  alert_rule_test:
  - {eval_time: 30m, alertname: ChainfitLinkNearlyFull}
  interval: 1m
