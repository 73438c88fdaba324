apiVersion: v2
name: slotwise
description: Decides which of a cluster's workloads get its GPUs, so that people wait least.
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.28.0-0"
