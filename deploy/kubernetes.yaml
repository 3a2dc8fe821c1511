# A Dask cluster in a namespace of its own, and a job that runs a study on it into a bucket.
# Replace the image with your build of deploy/Dockerfile, and the bucket with your own. Then:
#
#     kubectl apply --filename deploy/kubernetes.yaml
#     kubectl --namespace panelcube create secret generic storage --from-env-file aws.env
#
# The job waits for that secret. A pod that is evicted is started again, and resumes.
apiVersion: v1
kind: Namespace
metadata:
  name: panelcube
---
# The scheduler runs any code that it is sent, so only this namespace may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: own-namespace-only, namespace: panelcube}
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
---
apiVersion: v1
kind: Service
metadata: {name: scheduler, namespace: panelcube}
spec:
  type: ClusterIP
  selector: {app: scheduler}
  ports:
    - port: 8786
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: scheduler, namespace: panelcube}
spec:
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: scheduler}
  template:
    metadata:
      labels: {app: scheduler}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true}
      containers:
        - name: scheduler
          image: registry.example.org/panelcube:0.1.0
          args: [dask, scheduler, --port, "8786", --no-dashboard]
          readinessProbe:
            httpGet: {path: /health, port: 8787}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: worker, namespace: panelcube}
spec:
  replicas: 8
  selector:
    matchLabels: {app: worker}
  template:
    metadata:
      labels: {app: worker}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true}
      containers:
        - name: worker
          image: registry.example.org/panelcube:0.1.0
          # Below the pod's limit, so that a fit that swells is stopped before the pod is.
          args: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB,
                 --no-dashboard]
          resources:
            requests: {cpu: "1", memory: 3Gi}
            limits: {memory: 3Gi}
---
apiVersion: batch/v1
kind: Job
metadata: {name: study, namespace: panelcube}
spec:
  backoffLimit: 6
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true}
      containers:
        - name: flow
          image: registry.example.org/panelcube:0.1.0
          args: [panelcube, run, quickstart, --reps, "10000", --direct,
                 --scheduler, "tcp://scheduler:8786", --out, "s3://your-bucket/quickstart.zarr"]
          envFrom:
            - secretRef: {name: storage}
          resources:
            requests: {cpu: "1", memory: 2Gi}
