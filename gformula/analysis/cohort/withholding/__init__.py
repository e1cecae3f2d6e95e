"""What a result must not show, because it would tell of too few people."""
