# 90 cells; the largest has 42,124 observations.
# The volume claim geodata must be ReadWriteMany, and is where these paths lie:
#   shared/data/ggm/EIGEN-6S.gfc
#   shared/data/dem_mask/globe_30s.nc
#   shared/data/dem_mask/etopo2_west_mediterranean.nc
#   shared/data/dem_mask/etopo5_mediterranean.nc
#   tilegeo/workflows/input/mediterranean/land_gravity.csv
#   tilegeo/workflows/input/mediterranean/ship_gravity.csv
#   tilegeo/workflows/input/mediterranean/repeat_altimetry.csv
#   tilegeo/workflows/input/mediterranean/geodetic_altimetry.csv
#   tilegeo/workflows/input/mediterranean/gradients.csv
#   tilegeo/workflows/mediterranean.zarr
# Apply these objects once. For another run, write new ones with `tilegeo deploy kubernetes`.
# Progress:  kubectl logs --follow job/tilegeo-mediterranean-1dd689-runner
# Dashboard: kubectl port-forward service/tilegeo-mediterranean-1dd689-scheduler 8787
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: tilegeo-mediterranean-1dd689
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
data:
  workflow.toml: |
    [region]
    bounds = [
        -6.0,
        37.0,
        30.0,
        46.0,
    ]
    spacing = 0.016666666666666666

    [reference]
    model = "data/shared/data/ggm/EIGEN-6S.gfc"

    [terrain]
    dem = [
        "data/shared/data/dem_mask/globe_30s.nc",
        "data/shared/data/dem_mask/etopo2_west_mediterranean.nc",
        "data/shared/data/dem_mask/etopo5_mediterranean.nc",
    ]
    reduction = "rtm"

    [[data]]
    name = "land_gravity"
    path = "data/tilegeo/workflows/input/mediterranean/land_gravity.csv"
    quantity = "gravity_anomaly"

    [[data]]
    name = "ship_gravity"
    path = "data/tilegeo/workflows/input/mediterranean/ship_gravity.csv"
    quantity = "gravity_anomaly"
    sigma = 2.0
    parameters = [
        "bias",
        "tilt",
    ]

    [[data]]
    name = "repeat_altimetry"
    path = "data/tilegeo/workflows/input/mediterranean/repeat_altimetry.csv"
    quantity = "sea_surface_height"
    time_units = "seconds since 2010-01-01"
    sigma = 0.03
    stack = true

    [[data]]
    name = "geodetic_altimetry"
    path = "data/tilegeo/workflows/input/mediterranean/geodetic_altimetry.csv"
    quantity = "sea_surface_height"
    time_units = "seconds since 2010-01-01"
    sigma = 0.03
    parameters = [
        "bias",
        "tilt",
    ]

    [[data]]
    name = "gradients"
    path = "data/tilegeo/workflows/input/mediterranean/gradients.csv"
    quantity = "potential_rr"
    sigma = 0.00061

    [output]
    path = "data/tilegeo/workflows/mediterranean.zarr"
    quantities = [
        "geoid",
        "gravity_anomaly",
        "mean_dynamic_topography",
        "current_east",
        "current_north",
    ]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tilegeo-mediterranean-1dd689
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: tilegeo-mediterranean-1dd689
  policyTypes:
  - Ingress
  ingress:
  - from:
    - podSelector:
        matchLabels:
          dask.org/cluster-name: tilegeo-mediterranean-1dd689
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: dask-operator
      podSelector:
        matchLabels:
          app.kubernetes.io/name: dask-kubernetes-operator
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: tilegeo-mediterranean-1dd689-runner
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: tilegeo-mediterranean-1dd689-runner
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
rules:
- apiGroups:
  - kubernetes.dask.org
  resources:
  - daskclusters
  resourceNames:
  - tilegeo-mediterranean-1dd689
  verbs:
  - delete
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tilegeo-mediterranean-1dd689-runner
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: tilegeo-mediterranean-1dd689-runner
subjects:
- kind: ServiceAccount
  name: tilegeo-mediterranean-1dd689-runner
---
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: tilegeo-mediterranean-1dd689
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
spec:
  scheduler:
    spec:
      containers:
      - name: scheduler
        image: registry.example/tilegeo:1
        command:
        - dask
        - scheduler
        - --host
        - '[$(POD_IP)]'
        - --port
        - '8786'
        - --dashboard-address
        - 127.0.0.1:8787,scheduler:8787
        workingDir: /job
        resources:
          requests:
            cpu: '1'
            memory: 1024Mi
          limits:
            memory: 1024Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: scratch
          mountPath: /tmp
        env:
        - name: POD_IP
          valueFrom:
            fieldRef:
              fieldPath: status.podIP
        - name: NUMBA_CACHE_DIR
          value: /tmp/numba
        - name: MPLCONFIGDIR
          value: /tmp/matplotlib
        - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
          value: 120s
        - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
          value: '["distributed.http.health", "distributed.http.statics", "distributed.http.scheduler.info",
            "distributed.http.scheduler.json", "distributed.http.scheduler.prometheus",
            "distributed.http.scheduler.api"]'
        ports:
        - name: tcp-comm
          containerPort: 8786
          protocol: TCP
        - name: http-dashboard
          containerPort: 8787
          protocol: TCP
        readinessProbe:
          httpGet:
            port: http-dashboard
            path: /health
          periodSeconds: 5
      volumes:
      - name: scratch
        emptyDir: {}
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      hostname: scheduler
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: tilegeo-mediterranean-1dd689
        dask.org/component: scheduler
      ports:
      - name: tcp-comm
        protocol: TCP
        port: 8786
        targetPort: tcp-comm
      - name: http-dashboard
        protocol: TCP
        port: 8787
        targetPort: http-dashboard
  worker:
    replicas: 16
    spec:
      containers:
      - name: worker
        image: registry.example/tilegeo:1
        command:
        - dask
        - worker
        - --host
        - '[$(POD_IP)]'
        - --no-dashboard
        - --dashboard-address
        - 127.0.0.1:0
        - --nthreads
        - '1'
        - --memory-limit
        - 10752MiB
        - --name
        - $(DASK_WORKER_NAME)
        workingDir: /job
        resources:
          requests:
            cpu: '1'
            memory: 10752Mi
          limits:
            memory: 10752Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: scratch
          mountPath: /tmp
        - name: data
          mountPath: /job/data
        env:
        - name: POD_IP
          valueFrom:
            fieldRef:
              fieldPath: status.podIP
        - name: NUMBA_CACHE_DIR
          value: /tmp/numba
        - name: MPLCONFIGDIR
          value: /tmp/matplotlib
        - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
          value: 120s
        - name: MALLOC_MMAP_THRESHOLD_
          value: '33554432'
        - name: MALLOC_TRIM_THRESHOLD_
          value: '134217728'
        - name: MALLOC_TOP_PAD_
          value: '134217728'
        - name: DASK_SCHEDULER_ADDRESS
          value: tcp://tilegeo-mediterranean-1dd689-scheduler:8786
      volumes:
      - name: scratch
        emptyDir: {}
      - name: data
        persistentVolumeClaim:
          claimName: geodata
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      initContainers:
      - name: kernels
        image: registry.example/tilegeo:1
        command:
        - cp
        - -R
        - /opt/kernels/.
        - /tmp/numba
        workingDir: /job
        resources:
          requests:
            cpu: '1'
            memory: 128Mi
          limits:
            memory: 128Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: scratch
          mountPath: /tmp
---
apiVersion: batch/v1
kind: Job
metadata:
  name: tilegeo-mediterranean-1dd689-runner
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
spec:
  backoffLimit: 10
  podFailurePolicy:
    rules:
    - action: FailJob
      onExitCodes:
        operator: In
        values:
        - 3
    - action: Ignore
      onPodConditions:
      - type: DisruptionTarget
        status: 'True'
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: tilegeo-mediterranean
        dask.org/cluster-name: tilegeo-mediterranean-1dd689
        dask.org/component: runner
    spec:
      containers:
      - name: runner
        image: registry.example/tilegeo:1
        command:
        - tilegeo
        - deploy
        - runner
        - workflow.toml
        - --delete
        - /apis/kubernetes.dask.org/v1/namespaces/$(POD_NAMESPACE)/daskclusters/tilegeo-mediterranean-1dd689
        workingDir: /job
        resources:
          requests:
            cpu: '1'
            memory: 2048Mi
          limits:
            memory: 2048Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: scratch
          mountPath: /tmp
        - name: data
          mountPath: /job/data
        - name: workflow
          mountPath: /job/workflow.toml
          subPath: workflow.toml
        env:
        - name: POD_IP
          valueFrom:
            fieldRef:
              fieldPath: status.podIP
        - name: NUMBA_CACHE_DIR
          value: /tmp/numba
        - name: MPLCONFIGDIR
          value: /tmp/matplotlib
        - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
          value: 120s
        - name: POD_NAMESPACE
          valueFrom:
            fieldRef:
              fieldPath: metadata.namespace
        - name: DASK_SCHEDULER_ADDRESS
          value: tcp://tilegeo-mediterranean-1dd689-scheduler:8786
      volumes:
      - name: scratch
        emptyDir: {}
      - name: data
        persistentVolumeClaim:
          claimName: geodata
      - name: workflow
        configMap:
          name: tilegeo-mediterranean-1dd689
      automountServiceAccountToken: true
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      initContainers:
      - name: kernels
        image: registry.example/tilegeo:1
        command:
        - cp
        - -R
        - /opt/kernels/.
        - /tmp/numba
        workingDir: /job
        resources:
          requests:
            cpu: '1'
            memory: 128Mi
          limits:
            memory: 128Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: scratch
          mountPath: /tmp
      serviceAccountName: tilegeo-mediterranean-1dd689-runner
      restartPolicy: Never
