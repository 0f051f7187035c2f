# Ultimo's deployments on a Prefect work pool; `ultimo serve` needs none of this.
# Set the pool, the paths and the schedule, then run `prefect deploy --all`.
name: ultimo

# The workers have Ultimo installed, so there is no code to fetch.
pull: []

definitions:
  work_pool: &work_pool
    name: ultimo
    job_variables:
      env:
        ULTIMO_CACHE: /srv/ultimo/cache
        DO_NOT_TRACK: "1"
        PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
  paths: &paths
    file: /srv/ultimo/valuation.toml
    store: /srv/ultimo/store

deployments:
  - name: book
    entrypoint: ultimo.flows.deployments.quarter_end
    work_pool: *work_pool
    parameters: *paths
    concurrency_limit: 1
    schedules:
      # 06:00 on the day after each quarter end. Use the valuation file's schedule.time_zone.
      - cron: "0 6 1 1,4,7,10 *"
        timezone: UTC

  - name: book
    entrypoint: ultimo.flows.deployments.rerun
    work_pool: *work_pool
    parameters: *paths
