"""What the single sign-on plugins share."""
