"""The sattjax command, built on the public interface."""
