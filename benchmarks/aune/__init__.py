"""The tables of Aune and Simpson (2011), and of Aune, Simpson and Eidsvik (2014)."""
