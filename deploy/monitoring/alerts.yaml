# Each controller, with its replicas, is expected to be one job.
groups:
- name: chainfit
  rules:
  - alert: ChainfitAbsent
    expr: absent(chainfit_leader)
    for: 5m
    labels: {severity: critical}
    annotations: {summary: No chainfit controller is being scraped.}
  - alert: ChainfitNoLeader
    expr: sum by (job) (chainfit_leader) == 0
    for: 5m
    labels: {severity: critical}
    annotations: {summary: 'No replica leads, so nothing is placed or repaired.'}
  - alert: ChainfitSeveralLeaders
    expr: sum by (job) (chainfit_leader) > 1
    for: 5m
    labels: {severity: critical}
    annotations: {summary: Several replicas act at once. Give them one election.}
  - alert: ChainfitObservationStale
    expr: min by (job) (chainfit_observation_age_seconds) > 300
    for: 5m
    labels: {severity: critical}
    annotations: {summary: No replica can read the platform.}
  # Standbys export health too, so these two fire even while no replica leads.
  - alert: ChainfitChainDown
    expr: max by (job, namespace, chain) (chainfit_chain_health{health="down"}) > 0
    for: 1m
    labels: {severity: critical}
    annotations: {summary: 'Chain {{ $labels.chain }} carries no traffic. `chainfit status` says why.'}
  - alert: ChainfitChainDegraded
    expr: max by (job, namespace, chain) (chainfit_chain_health{health="degraded"}) > 0
    for: 5m
    labels: {severity: warning}
    annotations: {summary: 'Chain {{ $labels.chain }} runs with less than was planned. `chainfit status` says why.'}
  - alert: ChainfitChainsDegraded
    expr: max by (job) (chainfit_chains{state="degraded"}) > 0
    for: 5m
    labels: {severity: critical}
    annotations: {summary: Chains have instances that are not ready or on a failed host.}
  - alert: ChainfitChainsNotAsDeclared
    expr: max by (job, state) (chainfit_chains{state=~"pending|rejected|failed|invalid|conflict|deleting"}) > 0
    for: 15m
    labels: {severity: warning}
    annotations: {summary: Chains do not run as declared. Their status or the log says why.}
  - alert: ChainfitFolderFaulty
    expr: max by (job) (chainfit_source_problems) > 0
    for: 15m
    labels: {severity: warning}
    annotations: {summary: 'The folder of chains has faults, so nothing is deleted.'}
  - alert: ChainfitPlatformErrors
    expr: sum by (job, operation) (increase(chainfit_platform_errors_total[15m])) > 2
    for: 15m
    labels: {severity: warning}
    annotations: {summary: The platform keeps failing an operation.}
  - alert: ChainfitMigrationsFailing
    expr: sum by (job) (increase(chainfit_migrations_total{result="failed"}[1h])) > 2
    for: 5m
    labels: {severity: warning}
    annotations: {summary: Moves keep failing. Their instances stay where they are.}
  - alert: ChainfitLinkNearlyFull
    expr: max by (job, from, to) (chainfit_link_usage_bytes_per_second / chainfit_link_capacity_bytes_per_second) > 0.9
    for: 15m
    labels: {severity: warning}
    annotations: {summary: Chains are planned to use over 90% of a link.}
