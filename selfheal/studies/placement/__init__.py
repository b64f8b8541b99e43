"""Which manual switches to make remote: screened on zones, and confirmed on the timeline."""
