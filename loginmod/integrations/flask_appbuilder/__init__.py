"""Logins for Flask-AppBuilder, and so for Superset and Airflow."""

from loginmod.integrations.flask_appbuilder.mixin import SecurityManagerMixin

__all__ = ["SecurityManagerMixin"]
