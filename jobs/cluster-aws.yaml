# An autoscaling cluster on AWS. NOT RUN: it is only checked against Ray's schema.
# It needs `pip install boto3` and your AWS credentials. Run it from the repository's top folder:
#
#   ray up jobs/cluster-aws.yaml
#   ray submit jobs/cluster-aws.yaml jobs/sweep.py -- robust-gain
#   ray rsync-down jobs/cluster-aws.yaml '~/runs/' cluster-runs/
#   ray down jobs/cluster-aws.yaml    # the head costs money, and holds the results, until you do this
cluster_name: hjdist
max_workers: 16
idle_timeout_minutes: 2

provider:
  type: aws
  region: us-east-1
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    node_config:
      InstanceType: m7a.xlarge
      ImageId: YOUR_UBUNTU_24_04_IMAGE
      BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 100}}]
    resources: {CPU: 2}  # the other two cores are the driver's
  worker:
    min_workers: 0
    max_workers: 16
    node_config:
      InstanceType: c7a.8xlarge
      ImageId: YOUR_UBUNTU_24_04_IMAGE
      # A worker that is taken back costs only its running tasks.
      InstanceMarketOptions: {MarketType: spot}
    resources: {}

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
  - sudo apt-get update && sudo apt-get install -y python3-venv
  - python3 ~/.hjdist/install.py ~/.hjdist/venv -r ~/.hjdist/source/requirements.txt boto3
  - ~/.hjdist/venv/bin/pip install --quiet --no-index --no-deps --no-build-isolation --force-reinstall ~/.hjdist/source
  - grep -qs hjdist/node.sh ~/.bashrc || printf '\n%s\n' '[ ! -f ~/.hjdist/node.sh ] || . ~/.hjdist/node.sh' >> ~/.bashrc

# Ray holds a socket for each worker, so it needs more than the usual 1,024 open files. It gives its agent a fixed
# 15 s to start, which a loaded machine can miss. Its log monitor polls all day for output that hjdist does not show.
head_start_ray_commands:
  # `ray stop` takes seconds even with nothing to stop, which pgrep says with its code 1.
  - &stop pgrep 'raylet|gcs_server' >/dev/null; test $? = 1 || ray stop
  - test -s ~/.ray/auth_token || ray get-auth-token --generate >/dev/null
  - >-
    ulimit -Sn 65536 2>/dev/null || ulimit -Sn hard;
    for try in 1 2 3; do
    ray start --head --port=6379 --include-log-monitor=false --autoscaling-config=~/ray_bootstrap_config.yaml
    && break; ray stop; false; done

worker_start_ray_commands:
  - *stop
  - >-
    ulimit -Sn 65536 2>/dev/null || ulimit -Sn hard;
    for try in 1 2 3; do
    ray start --address=$RAY_HEAD_IP:6379 --include-log-monitor=false
    && break; ray stop; false; done
