# A Ray cluster on AWS: an on-demand head, and spot workers that come and go with the load.
# Replace the three REPLACE_ values first. docs/clusters.md has the steps.
# This file is checked against Ray's schema, but has never been launched on a cloud.
cluster_name: rayopt
max_workers: 8
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false  # stopped nodes would still pay for their disks

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # the driver gets the head to itself
    node_config:
      InstanceType: m7a.xlarge
      # Ray's own default is an old image.
      ImageId: &image REPLACE_WITH_AN_UBUNTU_24_04_AMI
      # The group that Ray would make opens SSH to the whole internet, and IpPermissions can only
      # add to that. Make one that admits SSH from your address, and all traffic from itself.
      SecurityGroupIds: &group [REPLACE_WITH_YOUR_SECURITY_GROUP_ID]
      MetadataOptions: &metadata {HttpTokens: required}
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 60, VolumeType: gp3, Encrypted: true}
  worker:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 16}
    node_config:
      InstanceType: c7a.4xlarge  # one kind of CPU, so that the bits are the same on every node
      ImageId: *image
      SecurityGroupIds: *group
      MetadataOptions: *metadata
      BlockDeviceMappings: *disk
      InstanceMarketOptions: {MarketType: spot}

file_mounts:
  ~/rayopt: REPLACE_WITH_THE_PATH_OF_THIS_CLONE
  ~/.ray/auth_token: ~/.ray/auth_token
rsync_exclude: ["**/.git", "**/.git/**"]
rsync_filter: [".gitignore"]

# Ray's own default installs a nightly build. rayopt comes from the clone: its name on PyPI
# belongs to another project.
setup_commands:
  - sudo apt-get update && sudo apt-get install -y python3-venv
  - test -d ~/venv || python3 -m venv ~/venv
  - grep -q venv/bin ~/.bashrc || echo 'export PATH=~/venv/bin:$PATH RAY_AUTH_MODE=token' >> ~/.bashrc
  # The usual torch would bring gigabytes of CUDA to every worker.
  - ~/venv/bin/pip install -c ~/rayopt/constraints.txt --no-deps --index-url https://download.pytorch.org/whl/cpu torch
  - ~/venv/bin/pip install -c ~/rayopt/constraints.txt "ray[default]==2.61.0" "gymnasium[mujoco]" boto3 ~/rayopt
head_setup_commands: []
worker_setup_commands: []

# The dashboard listens on loopback only. `ray dashboard cluster.yaml` tunnels to it.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
