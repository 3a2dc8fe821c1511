"""Studies from file to cube: the schema, the plan, the cluster and the Prefect flow.

Workers import ``flows.worker``, so this module must not import Prefect.
"""
