"""Reading `/metrics` with Prometheus's own parser."""

from prometheus_client.parser import text_string_to_metric_families


def metrics_of(response):
    assert response.status_code == 200, response.text
    return [s for family in text_string_to_metric_families(response.text) for s in family.samples]


def total(samples, name, **labels):
    named = [each for each in samples if each.name == f"loginmod_{name}"]
    return sum(each.value for each in named if labels.items() <= each.labels.items())
