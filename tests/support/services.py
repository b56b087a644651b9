"""Slack, Discord, Teams, ntfy and a mail server on loopback, each with its service's rules.

Each keeps what a reader is `shown`, and in `acted_on` whatever would ping somebody or be drawn as markup.
"""

import email
import email.policy
import html
import json
import re
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import StreamRequestHandler, ThreadingTCPServer
from urllib.parse import parse_qs, urlsplit

import requests

SECRET = "Zq8SecretZq8SecretZq8Secret"
_MARKDOWN = r"(?<!\\)(\*.+\*|`.+`|~.+~|\|\|.+\|\||\b_.+_\b|\[.+[^\\]\]\(.+\))"


class _Mock:
    def serve(self):
        self.shown, self.acted_on, self.requests = [], [], 0
        self.refusal = None
        """A reply to give instead."""
        self.port = self.server_address[1]
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def server_close(self):
        self.shutdown()
        super().server_close()


class Chats(_Mock, ThreadingHTTPServer):
    """All four on one port, told apart by their paths."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _ChatHandler)
        self.serve()
        self.addresses = {
            "slack": f"https://hooks.slack.com/services/T0001/B0001/{SECRET}",
            "discord": f"https://discord.com/api/webhooks/1234567890/{SECRET}",
            "teams": "https://prod-1.westus.logic.azure.com:443/workflows/0123abcd/triggers/manual/paths/invoke"
            f"?api-version=2016-06-01&sp=%2Ftriggers%2Fmanual%2Frun&sv=1.0&sig={SECRET}",
            "ntfy": f"ntfy://127.0.0.1:{self.port}/{SECRET}?tags=pump,plant",
        }

    def catch_all_requests(self, monkeypatch):
        """Apprise's come here whatever their host, and nothing in this process gets beyond loopback."""
        send, resolve = requests.adapters.HTTPAdapter.send, socket.getaddrinfo

        def redirected(adapter, request, **options):
            request.url = f"http://127.0.0.1:{self.port}{request.path_url}"
            return send(adapter, request, **options | {"proxies": {}})

        def only_loopback(host, *arguments, **options):
            if host != "127.0.0.1":
                strays.append(host)
                raise OSError(f"{host} is not loopback")
            return resolve(host, *arguments, **options)

        strays = []
        monkeypatch.setattr(requests.adapters.HTTPAdapter, "send", redirected)
        monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
        # smtplib would look up this machine's own name.
        monkeypatch.setattr(socket, "getfqdn", lambda: "dibit.test")
        return strays

    def slack(self, path, body):
        if path != f"/services/T0001/B0001/{SECRET}":
            return 404, "no_service"
        parts = [each.get(name, "") for each in body.get("attachments", []) for name in ("title", "text")]
        text = "\n".join(filter(None, [body.get("text"), *parts]))
        if not text:
            return 400, "no_text"
        self.acted_on += re.findall(r"<[^<>]+>|\*.+\*|`.+`|\b_.+_\b", text)
        self.shown.append(html.unescape(text))
        return 200, "ok"

    def discord(self, path, body):
        if path != f"/api/webhooks/1234567890/{SECRET}":
            return 404, {"message": "Unknown Webhook", "code": 10015}
        text = body.get("content", "")
        if not text and not body.get("embeds"):
            return 400, {"message": "Cannot send an empty message", "code": 50006}
        if len(text) > 2000 or body.get("avatar_url") == "":
            return 400, {"message": "Invalid Form Body", "code": 50035}
        if body.get("allowed_mentions") != {"parse": []}:
            self.acted_on += re.findall(r"@everyone|@here|<@[!&]?\d+>", text.replace("\u200b", ""))
        self.acted_on += re.findall(_MARKDOWN, text)
        self.shown.append(re.sub(r"\\(\W|_)", r"\1", text))
        return 204, ""

    def teams(self, target, body):
        if parse_qs(urlsplit(target).query).get("sig") != [SECRET]:
            return 401, {
                "error": {"code": "AuthorizationFailed", "message": "The credentials are not valid."}
            }
        if len(json.dumps(body)) > 28_000:
            return 413, {"error": {"code": "RequestEntityTooLarge"}}
        [attachment] = body["attachments"]
        assert attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
        card = attachment["content"]
        text = "\n".join(block["text"] for block in card["body"])
        self.acted_on += card["msteams"].get("entities", [])
        self.acted_on += re.findall(_MARKDOWN, text) + re.findall(r"\{\{DATE|<at>", text)
        self.shown.append(re.sub(r"\\(\W|_)", r"\1", text))
        return 202, ""

    def ntfy(self, path, body):
        if path != "/" or not re.fullmatch(r"[-\w]{1,64}", body["topic"]):
            return 400, {"code": 40009, "error": "invalid request: topic invalid"}
        if body["topic"] != SECRET:
            return 403, {"code": 40301, "error": "forbidden"}
        if len(json.dumps(body)) > 8192:
            return 413, {"code": 41303, "error": "JSON body too large"}
        if len(body["message"].encode()) > 4096:
            return 400, {"code": 40014, "error": "invalid request: attachments not allowed"}
        self.shown.append(f"{body['title']}\n{body['message']}")
        return 200, {"event": "message"}


class _ChatHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        chats, path = self.server, urlsplit(self.path).path
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        chats.requests += 1
        headers = {}
        if chats.refusal:
            status, reply, headers = chats.refusal
        elif path.startswith("/services/"):
            status, reply = chats.slack(path, body)
        elif path.startswith("/api/webhooks/"):
            status, reply = chats.discord(path, body)
        elif path.startswith("/workflows/"):
            status, reply = chats.teams(self.path, body)
        else:
            status, reply = chats.ntfy(path, body)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write((reply if isinstance(reply, str) else json.dumps(reply)).encode())

    def log_message(self, *_):
        pass


class Mail(_Mock, ThreadingTCPServer):
    """It has one mailbox, ops@plant.example."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _MailHandler)
        self.serve()
        self.address = f"mailto://127.0.0.1:{self.port}?from=dibit@plant.example&to=ops@plant.example"

    def take(self, data):
        if self.refusal:
            return self.refusal
        if max(map(len, data.splitlines())) > 998 or not data.isascii():
            return "554 5.6.0 Bad line"
        message = email.message_from_bytes(data, policy=email.policy.default)
        usual = {"content-type", "content-transfer-encoding", "mime-version", "x-application", "message-id"}
        self.acted_on += {name.lower() for name in message} - usual - {"subject", "from", "to", "cc", "date"}
        self.acted_on += re.findall(r"[\r\n]", message["Subject"])
        if message.get_content_type() != "text/plain":
            self.acted_on.append(message.get_content_type())
        self.shown.append(f"{message['Subject']}\n{message.get_body().get_content()}")
        return "250 Queued"


class _MailHandler(StreamRequestHandler):
    def say(self, line):
        self.wfile.write(f"{line}\r\n".encode())

    def handle(self):
        self.say("220 plant.example")
        for line in self.rfile:
            command = line[:4].upper()
            if command == b"RCPT" and b"<ops@plant.example>" not in line:
                self.say("550 5.1.1 No such user")
            elif command == b"DATA":
                self.say("354 Go on")
                self.say(self.server.take(b"".join(iter(self.rfile.readline, b".\r\n"))))
            else:
                self.say("221 Bye" if command == b"QUIT" else "250 OK")
