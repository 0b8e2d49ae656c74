# A training run on Kubernetes through the KubeRay operator. It has never been launched on a cluster.
#
# It needs an image of your own with Ray 2.61.0, MuJoCo and this clone installed (the name rayopt on PyPI
# belongs to another project), and a volume claim rayopt-runs. `authOptions` needs KubeRay 1.5.1 or
# later, which then makes the token's secret and gives it to every pod.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: rayopt-cheetah
spec:
  # With --resume, a job that is started again goes on from its last checkpoint.
  entrypoint: >-
    rayopt train HalfCheetah-v5 --envs 256 --steps 50 --shards 16
    --out /runs/cheetah --resume
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token}
    headGroupSpec:
      rayStartParams: {num-cpus: "0", disable-usage-stats: "true"}
      template:
        spec:
          containers:
            - name: ray-head
              image: &image REPLACE_WITH_YOUR_IMAGE
              resources:
                limits: {cpu: 2, memory: 8Gi}
              volumeMounts:
                - {name: runs, mountPath: /runs}
          volumes:
            - name: runs
              persistentVolumeClaim: {claimName: rayopt-runs}
    workerGroupSpecs:
      - groupName: shards
        replicas: 4
        minReplicas: 1
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: *image
                resources:
                  limits: {cpu: 4, memory: 8Gi}
