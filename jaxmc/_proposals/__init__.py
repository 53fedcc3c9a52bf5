"""What samplers do with a proposal: lay out its points, and weigh them against a target."""
