"""What a result means, and which other settings do better. It gives data: `report` words it."""
