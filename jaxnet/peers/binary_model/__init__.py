"""The game of binary activities, from its actions to its labelled fit."""
