from tests.scada.conftest import mosquitto, no_login_from_the_shell  # noqa: F401
