"""A Flask app whose logins are kept in its own memory, so a user who changes copy loses hers."""

import os
import secrets
import time

from flask import Flask, request, session

app = Flask(__name__)
app.secret_key = secrets.token_bytes()


@app.post("/login")
def login():
    session["user"] = request.form["user"]
    return {"pid": os.getpid()}


@app.get("/basket")
def basket():
    if "user" not in session:
        return {"error": "log in"}, 401
    time.sleep(0.03)
    session["visits"] = session.get("visits", 0) + 1  # so that its cookie changes each time
    return {"user": session["user"], "pid": os.getpid()}
