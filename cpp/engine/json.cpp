#include "engine/json.h"

#include <charconv>
#include <cmath>

namespace torchmlip {

class Json::Parser {
 public:
  explicit Parser(std::string_view text) : rest_(text), length_(text.size()) {}

  Json whole() {
    Json found = value(0);
    skip_space();
    expect(rest_.empty());
    return found;
  }

 private:
  static constexpr int kDeepest = 32;

  void expect(bool holds) const {
    require(holds, "the JSON is broken at character ", int64_t(length_ - rest_.size()));
  }

  void skip_space() {
    rest_.remove_prefix(std::min(rest_.find_first_not_of(" \t\r\n"), rest_.size()));
  }

  bool take(std::string_view word) {
    skip_space();
    if (!rest_.starts_with(word)) return false;
    rest_.remove_prefix(word.size());
    return true;
  }

  char next() {
    expect(!rest_.empty());
    const char found = rest_.front();
    rest_.remove_prefix(1);
    return found;
  }

  Json value(int depth) {
    expect(depth < kDeepest);
    if (take("\"")) return text();
    if (take("[")) return container(Type::kList, "]", depth);
    if (take("{")) return container(Type::kObject, "}", depth);
    if (take("true")) return true;
    if (take("false")) return false;
    if (take("null")) return {};
    double number = 0;
    const auto [end, error] = std::from_chars(rest_.data(), rest_.data() + rest_.size(), number);
    expect(error == std::errc() && std::isfinite(number));
    rest_.remove_prefix(end - rest_.data());
    return number;
  }

  Json container(Type type, std::string_view closing, int depth) {
    Json found;
    found.type_ = type;
    if (take(closing)) return found;
    do {
      std::string key;
      if (type == Type::kObject) {
        expect(take("\""));
        key = text();
        expect(take(":"));
      }
      found.items_.push_back(value(depth + 1));
      found.items_.back().key_ = std::move(key);
    } while (take(","));
    expect(take(closing));
    return found;
  }

  // After the opening quote. Plans are written in UTF-8, so only control characters are escaped.
  std::string text() {
    constexpr std::string_view kEscapes = "\"\\/bfnrt", kMeanings = "\"\\/\b\f\n\r\t";
    std::string found;
    for (char letter; (letter = next()) != '"';) {
      if (letter != '\\') {
        found += letter;
      } else if (const char kind = next(); kind == 'u') {
        append_code_point(found);
      } else {
        expect(kEscapes.find(kind) != kEscapes.npos);
        found += kMeanings[kEscapes.find(kind)];
      }
    }
    return found;
  }

  void append_code_point(std::string& text) {
    unsigned code = 0;
    expect(rest_.size() >= 4 &&
           std::from_chars(rest_.data(), rest_.data() + 4, code, 16).ptr == rest_.data() + 4);
    rest_.remove_prefix(4);
    const int following = (code >= 0x80) + (code >= 0x800);
    text += char((following ? 0xff80 >> following : 0) | code >> 6 * following);
    for (int k = following - 1; k >= 0; --k) text += char(0x80 | (code >> 6 * k & 0x3f));
  }

  std::string_view rest_;
  const size_t length_;
};

Json Json::parse(std::string_view text) { return Parser(text).whole(); }

Json Json::object(std::initializer_list<std::pair<const char*, Json>> members) {
  Json made;
  made.type_ = Type::kObject;
  for (const auto& [key, value] : members) made.set(key, value);
  return made;
}

void Json::set(const std::string& key, Json value) {
  value.key_ = key;
  items_.push_back(std::move(value));
}

void Json::require_type(Type type, const char* name) const {
  if (type_ != type) refuse(key_.empty() ? "a value" : "'" + key_ + "'", " must be ", name);
}

const Json* Json::find(std::string_view key) const {
  for (const Json& member : members()) {
    if (member.key_ != key) continue;
    member.was_read_ = true;
    return member.type_ == Type::kNull ? nullptr : &member;
  }
  return nullptr;
}

bool Json::has(std::string_view key) const { return find(key); }

const Json& Json::operator[](std::string_view key) const {
  const Json* found = find(key);
  if (!found) refuse("'", std::string(key), "' is missing");
  return *found;
}

const std::vector<Json>& Json::members() const {
  require_type(Type::kObject, "an object");
  return items_;
}

const std::vector<Json>& Json::items() const {
  require_type(Type::kList, "a list");
  return items_;
}

bool Json::flag() const {
  require_type(Type::kFlag, "true or false");
  return number_ != 0;
}

double Json::number() const {
  require_type(Type::kNumber, "a number");
  return number_;
}

double Json::positive() const {
  require(number() > 1e-30 && number_ < 1e30, "'", key_, "' must be positive");
  return number_;
}

int64_t Json::integer(int64_t lowest, int64_t highest) const {
  require(
      number() >= double(lowest) && number_ <= double(highest) && number_ == std::floor(number_),
      key_.empty() ? "a value" : "'" + key_ + "'", " must be a whole number from ", lowest, " to ",
      highest);
  return int64_t(number_);
}

const std::string& Json::text() const {
  require_type(Type::kText, "a text");
  return text_;
}

namespace {

template <class Read>
auto list_of(const Json& list, const Read& read) {
  std::vector<decltype(read(list))> values;
  for (const Json& item : list.items()) {
    values.push_back(within("'" + list.key() + "'", [&] { return read(item); }));
  }
  return values;
}

}  // namespace

std::vector<double> Json::numbers() const {
  return list_of(*this, [](const Json& item) { return item.number(); });
}

std::vector<int64_t> Json::integers(int64_t lowest, int64_t highest) const {
  return list_of(*this, [=](const Json& item) { return item.integer(lowest, highest); });
}

std::vector<std::string> Json::texts() const {
  return list_of(*this, [](const Json& item) { return item.text(); });
}

void Json::count_texts(std::map<std::string, int>& counts, int step) const {
  if (type_ == Type::kText) counts[text_] += step;
  for (const Json& item : items_) item.count_texts(counts, step);
}

void Json::require_all_read() const {
  for (const Json& item : items_) {
    require(type_ == Type::kList || item.was_read_, "the key '", item.key_, "' is unknown");
    item.require_all_read();
  }
}

}  // namespace torchmlip
