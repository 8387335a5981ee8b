# A Ray cluster on your lab's own machines. Fill in the addresses and the login, then from this folder:
#
#   ray up -y --no-config-cache cluster.yaml
#   hjdist submit cluster.yaml rate-vs-ps
#
# Ray's own `ray submit cluster.yaml jobs/sweep.py -- rate-vs-ps` works too, and leaves the results on the head.
#
# Each machine needs sshd, rsync, and the same version of python3 (3.11 or later) with its venv module.
cluster_name: hjdist

provider:
  type: local
  head_ip: HEAD_ADDRESS
  worker_ips: [WORKER_ADDRESS_1, WORKER_ADDRESS_2]

auth:
  ssh_user: YOUR_USER
  ssh_private_key: ~/.ssh/id_ed25519  # Ray copies this key to the head, which starts the workers with it

file_mounts:
  ~/.hjdist/source/hjdist: hjdist
  ~/.hjdist/source/pyproject.toml: pyproject.toml
  ~/.hjdist/source/requirements.txt: requirements.txt
  ~/.hjdist/source/README.md: README.md
  ~/.hjdist/source/LICENSE: LICENSE
  ~/.hjdist/install.py: jobs/install.py
  ~/.hjdist/node.sh: jobs/node.sh
rsync_exclude: ["**/__pycache__"]
# An older `ray up` sends no token. The head then makes its own, and hands that to the workers.
cluster_synced_files: [~/.ray/auth_token]

setup_commands:
  - python3 ~/.hjdist/install.py ~/.hjdist/venv -r ~/.hjdist/source/requirements.txt
  - ~/.hjdist/venv/bin/pip install --quiet --no-index --no-deps --no-build-isolation --force-reinstall ~/.hjdist/source
  - grep -qs hjdist/node.sh ~/.bashrc || printf '\n%s\n' '[ ! -f ~/.hjdist/node.sh ] || . ~/.hjdist/node.sh' >> ~/.bashrc

# Ray holds a socket for each worker, so it needs more than the usual 1,024 open files. It gives its agent a fixed
# 15 s to start, which a loaded machine can miss. Its log monitor polls all day for output that hjdist does not show.
head_start_ray_commands:
  # `ray stop` takes seconds even with nothing to stop, which pgrep says with its code 1.
  - &stop pgrep 'raylet|gcs_server' >/dev/null; test $? = 1 || ray stop
  - test -s ~/.ray/auth_token || ray get-auth-token --generate >/dev/null
  # The head keeps its own list of which workers are up, and an old one would stop it from starting them.
  - rm -f /tmp/ray/cluster-hjdist.state
  # Ray's second autoscaler starts one worker too few on a fixed list of machines.
  - >-
    ulimit -Sn 65536 2>/dev/null || ulimit -Sn hard;
    for try in 1 2 3; do
    RAY_enable_autoscaler_v2=0 ray start --head --port=6379 --include-log-monitor=false --object-store-memory=500000000 --autoscaling-config=~/ray_bootstrap_config.yaml
    && break; ray stop; false; done

worker_start_ray_commands:
  - *stop
  - >-
    ulimit -Sn 65536 2>/dev/null || ulimit -Sn hard;
    for try in 1 2 3; do
    ray start --address=$RAY_HEAD_IP:6379 --include-log-monitor=false --object-store-memory=500000000
    && break; ray stop; false; done
