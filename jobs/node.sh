# The environment of a cluster node. cluster.yaml has ~/.bashrc read this file.
# Ray runs its commands with `bash -i -c`, which is what this tests for, so your own logins stay as they were.
if [[ $- == *i* && -n ${BASH_EXECUTION_STRING:-} ]]; then
  export PATH=$HOME/.hjdist/venv/bin:$PATH
  export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled://none RAY_GRAFANA_HOST=DISABLED
  # A result up to this size comes back in the task's reply, which halves the driver's cost for it.
  export RAY_max_direct_call_object_size=1000000
  # By default, the tasks of a host that goes silent are given up only after six minutes.
  export RAY_grpc_client_keepalive_time_ms=10000 RAY_grpc_client_keepalive_timeout_ms=10000
  export RAY_health_check_timeout_ms=3000 RAY_health_check_period_ms=1000
  # By default a job that is stopped is killed after 3 s, which is too soon for its last backup.
  export RAY_JOB_STOP_WAIT_TIME_S=28
fi
