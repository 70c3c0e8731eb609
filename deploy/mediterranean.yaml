# 90 cells; the largest has 33,819 observations.
# The volume claim geodata must be ReadWriteMany, and is where these paths lie:
#   input/mediterranean/reference.gfc
#   input/mediterranean/terrain.nc
#   input/mediterranean/land_gravity.csv
#   input/mediterranean/ship_gravity.csv
#   input/mediterranean/altimetry.csv
#   input/mediterranean/potential.csv
#   input/mediterranean/gradients.csv
#   mediterranean.zarr
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: tilegeo-mediterranean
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
    model = "data/input/mediterranean/reference.gfc"

    [terrain]
    dem = "data/input/mediterranean/terrain.nc"

    [[data]]
    name = "land_gravity"
    path = "data/input/mediterranean/land_gravity.csv"
    quantity = "gravity_anomaly"
    sigma = 2.0

    [[data]]
    name = "ship_gravity"
    path = "data/input/mediterranean/ship_gravity.csv"
    quantity = "gravity_anomaly"
    sigma = 5.0

    [[data]]
    name = "altimetry"
    path = "data/input/mediterranean/altimetry.csv"
    quantity = "sea_surface_height"
    sigma = 0.03
    parameters = [
        "bias",
        "tilt",
    ]

    [[data]]
    name = "potential"
    path = "data/input/mediterranean/potential.csv"
    quantity = "potential"
    sigma = 0.022

    [[data]]
    name = "gradients"
    path = "data/input/mediterranean/gradients.csv"
    quantity = "potential_rr"
    sigma = 0.00061

    [output]
    path = "data/mediterranean.zarr"
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tilegeo-mediterranean
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: tilegeo-mediterranean
  policyTypes:
  - Ingress
  ingress:
  - from:
    - podSelector:
        matchLabels:
          dask.org/cluster-name: tilegeo-mediterranean
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: dask-operator
      podSelector:
        matchLabels:
          app.kubernetes.io/name: dask-kubernetes-operator
---
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: tilegeo-mediterranean
spec:
  job:
    spec:
      containers:
      - name: runner
        image: registry.example/tilegeo:latest
        command:
        - tilegeo
        - run
        - workflow.toml
        workingDir: /job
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
        - name: workflow
          mountPath: /job/workflow.toml
          subPath: workflow.toml
        - name: data
          mountPath: /job/data
      volumes:
      - name: scratch
        emptyDir: {}
      - name: workflow
        configMap:
          name: tilegeo-mediterranean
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
        seccompProfile:
          type: RuntimeDefault
      restartPolicy: OnFailure
  cluster:
    spec:
      scheduler:
        spec:
          containers:
          - name: scheduler
            image: registry.example/tilegeo:latest
            command:
            - dask
            - scheduler
            - --host
            - $(POD_IP)
            - --no-dashboard
            - --dashboard-address
            - $(POD_IP):8787
            - --port
            - '8786'
            workingDir: /job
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
            seccompProfile:
              type: RuntimeDefault
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: tilegeo-mediterranean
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
            image: registry.example/tilegeo:latest
            command:
            - dask
            - worker
            - --host
            - $(POD_IP)
            - --no-dashboard
            - --dashboard-address
            - $(POD_IP):0
            - --nthreads
            - '1'
            - --memory-limit
            - 3584MiB
            - --name
            - $(DASK_WORKER_NAME)
            workingDir: /job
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
            resources:
              requests:
                cpu: '1'
                memory: 3584Mi
              limits:
                memory: 3584Mi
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
            seccompProfile:
              type: RuntimeDefault
