"""What `ppia calibrate` may advise, and the policy file that follows its advice."""

import tomlkit

from ppia.features.policy import Policy, Rule
from ppia.features.policy_file import insecurity


def allowed_thresholds(policy: Policy, name: str) -> list[int]:
    """From strict to loose. One that needs `insecure = true` is among them only if the policy has it already."""
    shape = policy.shape.features[name]
    given = policy.rule.thresholds[name]
    return [each for each in shape.thresholds if each == given or not insecurity(name, shape, each)]


def rewritten(text: str, policy: Policy, rule: Rule) -> str:
    """The text of `policy` with this rule's thresholds and `needed`. Its other keys and its comments stay."""
    document = tomlkit.parse(text)
    for name, shape in policy.shape.features.items():
        if rule.thresholds[name] != policy.rule.thresholds[name]:
            document["features"][name][shape.threshold_key()] = rule.thresholds[name]
    if rule.needed != policy.rule.needed:
        document["needed"] = rule.needed
    return document.as_string()
