-- For wrk. With a CSRF token and a number of users as arguments, each request logs in the next user.
-- Without arguments, each asks for a signed-in page.

local threads, token, users, sent = {}, nil, nil, 0

function setup(thread)
  table.insert(threads, thread)
end

function init(arguments)
  token, users, unexpected = arguments[1], tonumber(arguments[2]), 0
  if token then
    wrk.method = "POST"
    wrk.headers["Content-Type"] = "application/x-www-form-urlencoded"
  end
end

function request()
  sent = sent + 1
  if token then
    -- The same fields again would be a second click, which runs no login.
    local form = "username=visitor%d&password=secret&csrf_token=%s&number=%d-%d"
    wrk.body = string.format(form, sent % users, token, os.time(), sent)
  end
  return wrk.format()
end

function response(status, headers, body)
  local is_expected = token and status == 303 or not token and body == "visitor0"
  if not is_expected then
    unexpected = unexpected + 1
  end
end

function done()
  print("unexpected answers: " .. threads[1]:get("unexpected"))
end
