"""Taking the passwords, tokens and signatures out of the URLs in a text, before it is stored or shown."""

import re

HIDDEN = "***"
_URL = re.compile(r"(?<=[A-Za-z0-9]{2}):([/\\]{1,2})([^\s\"<>]+)")  # a path has folded the two slashes into one
# A password may hold an unencoded / ? or #. Then it is told from a port, as in host:8443/repo.git@v1, by its letters.
_LOGIN = re.compile(r"(?:[^/?#:@\[]*:(?!\d+[/?#])[^@]*(?=@))?[^/?#]*@")
_PUBLIC_LOGIN = re.compile(r"(git|\$\{\w+\}|([\w.-]+|\$\{\w+\}):\$\{\w+\})@")  # pip fills in ${NAME}
_PARAMETER = re.compile(r"(?<=[?&;#])(?:([^?&;#=]*)=)?([^&;#]*[^&;#'`.,:)\]])")
_SECRET_NAME = re.compile(
    r"token|secret|pass(w|phrase|$)|pwd|credential|signature|auth(?!or(?!iz))|session|key(id|_id)?$"
    r"|^(sig|code|jwt|sas|hmac|ticket|policy)$",
    re.IGNORECASE,
)
_RANDOM = re.compile(r"(?=.*\d)(?=.*[A-Za-z])[\w%+=-]*[A-Za-z0-9]{16}[\w%+=-]*")
_PUBLIC_NAMES = ("egg", "subdirectory", "sha256", "sha512", "md5", "ref", "rev", "commit")


def redacted(text: str, *, strictly: bool = False) -> str:
    """Replace the login of each URL in the text by ***, and each parameter that looks like a secret.

    A parameter does so by its name, or by a long random value. `strictly` hides all that are not known to be public.
    """

    def parameter(found: re.Match[str]) -> str:
        name, value = found.groups()
        is_secret = strictly or _SECRET_NAME.search(name or "") or _RANDOM.fullmatch(value)
        if not is_secret or name in _PUBLIC_NAMES or re.fullmatch(r"\$\{\w+\}", value):
            return found[0]
        return found[0].removesuffix(value) + HIDDEN

    def url(found: re.Match[str]) -> str:
        slashes, rest = found.groups()
        login = _LOGIN.match(rest)
        if login and not _PUBLIC_LOGIN.fullmatch(login[0]):
            rest = f"{HIDDEN}@{rest[login.end() :]}"
        return f":{slashes}{_PARAMETER.sub(parameter, rest)}"

    return _URL.sub(url, text) if ":/" in text or ":\\" in text else text


def public_address(uri: str) -> str:
    """The address of a server or a store, without any login or parameter. It need not have a scheme."""
    scheme, separator, rest = uri.partition("://")
    place = (rest if separator else uri).rpartition("@")[2]
    if re.search(r"\?[^@]*=[^@]*@", uri):  # that @ was in a parameter
        place = (rest if separator else uri).rpartition("?")[0].rpartition("@")[2]
    return (scheme + separator if separator else "") + re.split(r"[?#;]", place)[0]


def without_secrets_of(uri: str, message: str) -> str:
    """Another library's message about this URI, which may quote its secrets on their own."""
    from urllib.parse import quote, unquote

    message = message.replace(uri, public_address(uri))
    login = uri.partition("://")[2].rpartition("@")[0]
    values = [value for name, value in _PARAMETER.findall(uri) if len(value) > 5 or _SECRET_NAME.search(name)]
    for secret in filter(None, [*login.split(":"), *values]):
        for spelling in (secret, unquote(secret), quote(secret, safe="")):
            message = message.replace(spelling, HIDDEN)
    return redacted(message)
