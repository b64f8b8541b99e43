"""Many runs: sampling, spreading, shrinking."""

from selfheal.campaign.assessing import reliability
from selfheal.campaign.folder import load_campaign
from selfheal.campaign.result import CampaignResult, ReliabilityResult
from selfheal.campaign.stressing import stress

__all__ = ["CampaignResult", "ReliabilityResult", "load_campaign", "reliability", "stress"]
