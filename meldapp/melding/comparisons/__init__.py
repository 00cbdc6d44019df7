"""What a melded posterior is set beside: approximations, cuts, conflict and other pools."""
