"""Every kind of finding, by topic. The manual's page is generated from this."""

from retinobids.core.findings import (
    anatomy,
    areas,
    dataset,
    distortion,
    group,
    maps,
    outputs,
    protocol,
    runs,
    vision,
)
from retinobids.core.findings.finding import FindingKind

CATALOGUE = {
    str(topic.__doc__): [kind for kind in vars(topic).values() if isinstance(kind, FindingKind)]
    for topic in (dataset, protocol, anatomy, runs, distortion, maps, vision, areas, group, outputs)
}
