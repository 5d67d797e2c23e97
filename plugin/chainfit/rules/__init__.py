"""The rules of placement. Each module says what one rule allows, and explains a refusal.

Searches and rejections ask these modules and keep no copy. The verifier states every rule a second
time, on purpose.
"""
