# A training run on Kubernetes through the KubeRay operator. It has never been launched on a cluster.
#
# It needs an image of your own with Ray 2.61.0 and this clone installed (the name rayopt on PyPI
# belongs to another project), a volume claim rayopt-runs, and a secret for Ray's token:
#
#   kubectl create secret generic ray-token --from-literal=token=$(openssl rand -hex 32)
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: rayopt-pendulum
spec:
  # With --resume, a job that is started again goes on from its last checkpoint.
  entrypoint: >-
    rayopt train Pendulum-v1 --batch-size 262144 --steps 100 --shards 16 --min-shards 1
    --out /runs/pendulum --resume
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      containers:
        - name: submitter
          image: &image REPLACE_WITH_YOUR_IMAGE
          env: &token
            - {name: RAY_AUTH_MODE, value: token}
            - name: RAY_AUTH_TOKEN
              valueFrom:
                secretKeyRef: {name: ray-token, key: token}
  rayClusterSpec:
    rayVersion: "2.61.0"
    headGroupSpec:
      rayStartParams: {num-cpus: "0", disable-usage-stats: "true"}
      template:
        spec:
          containers:
            - name: ray-head
              image: *image
              env: *token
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
                env: *token
                resources:
                  limits: {cpu: 4, memory: 8Gi}
