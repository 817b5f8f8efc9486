"""Usage files, the exports of gateways and providers, and providers' cost files."""
